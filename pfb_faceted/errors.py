"""Errors that the user can put right. Each message is one line with a cause and a remedy."""


class PfbFacetedError(Exception):
    """Base of all the errors that the command line turns into exit code 2."""


class OptionError(PfbFacetedError):
    """A setting is malformed, out of range or at odds with the data."""


class InputError(PfbFacetedError):
    """An input file is missing, unreadable or holds nothing usable."""


class OutputError(PfbFacetedError):
    """An output exists already or cannot be written."""
