"""Other processes, started cheaply."""

import multiprocessing
import os
import warnings
from contextlib import contextmanager

import pytest


@contextmanager
def quiet_fork():
    """Python warns of a fork beside threads, and pytest's workers have one."""
    if not hasattr(os, "fork"):
        pytest.skip("needs fork()")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This process .* is multi-threaded", DeprecationWarning)
        yield multiprocessing.get_context("fork")


@contextmanager
def in_another_process(function):
    """Forks now. Gives a call that runs `function` in that child, and returns or raises as it."""

    def serve():
        ours.close()
        while theirs.recv():
            try:
                theirs.send((function(), None))
            except Exception as error:
                theirs.send((None, error))

    def call():
        ours.send(True)
        result, error = ours.recv()
        if error:
            raise error
        return result

    ours, theirs = multiprocessing.Pipe()
    with quiet_fork() as context:
        child = context.Process(target=serve)
        child.start()
    theirs.close()
    try:
        yield call
    finally:
        ours.send(False)
        child.join()
        ours.close()
