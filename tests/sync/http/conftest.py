from contextlib import closing

import pytest
import trustme

from tests.sync.http.gateway import Gateway


@pytest.fixture
def gateway(url):
    with closing(Gateway(url)) as gateway:
        yield gateway


@pytest.fixture
def tls(tmp_path):
    """The files of a private authority, and of a certificate that it signed for 127.0.0.1."""
    authority, files = trustme.CA(), [tmp_path / f"{n}.pem" for n in ("ca", "cert", "key")]
    issued = authority.issue_cert("127.0.0.1")
    blobs = (authority.cert_pem, issued.cert_chain_pems[0], issued.private_key_pem)
    for blob, file in zip(blobs, files, strict=True):
        blob.write_to_path(file)
    return files
