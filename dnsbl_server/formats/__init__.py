"""Readers and writers of list, zone and LDIF files. config/formats.py has the table of them."""

from importlib import import_module
from types import ModuleType

from dnsbl_server.config.formats import LIST_FORMATS


def module_of(format: str) -> ModuleType:
    return import_module(f"{__name__}.{LIST_FORMATS[format].module}")
