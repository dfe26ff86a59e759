"""Explaining a replica to a person, without its models: labels, reasons, pictures and history."""
