# SPDX-License-Identifier: GPL-2.0-or-later
"""A QMP client that, like the tool, keeps no monitor busy between commands."""

import json
import socket


class QmpError(Exception):
    pass


def qmp(path, command, **arguments):
    """Underscores in the names of the arguments stand for hyphens."""
    arguments = {name.replace('_', '-'): value
                 for name, value in arguments.items()}
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(300)
        connection.connect(str(path))
        with connection.makefile('rw') as stream:
            for request in ({'execute': 'qmp_capabilities'},
                            {'execute': command, 'arguments': arguments}):
                print(json.dumps(request), file=stream, flush=True)
                reply = next((message for message in map(json.loads, stream)
                              if 'return' in message or 'error' in message),
                             None)
                if reply is None:
                    raise ConnectionResetError(f'{path} has closed')
    if 'error' in reply:
        raise QmpError(reply['error']['desc'])
    return reply['return']


def answers(path):
    try:
        qmp(path, 'query-version')
    except (FileNotFoundError, ConnectionError):
        return False
    return True
