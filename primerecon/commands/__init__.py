"""One module for each subcommand, and the argument types that they share."""

import argparse

HIGHEST_PORT = 65535


def port_number(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= HIGHEST_PORT):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 1 to {HIGHEST_PORT}")
    return int(text)
