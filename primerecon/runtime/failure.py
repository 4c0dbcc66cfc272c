class Failure(Exception):
    """The command cannot run here. The message is printed as it is, and the exit status is 3."""


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]
