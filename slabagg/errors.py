"""The errors that slabagg raises on purpose. The command line prints them without a traceback."""


class SlabaggError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(SlabaggError, ValueError):
    """The data, a setting or a stored file cannot be used as given."""


class ClusterError(SlabaggError, RuntimeError):
    """Ray could not start, reach or keep the workers that were asked for."""
