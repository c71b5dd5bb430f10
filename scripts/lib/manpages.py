# SPDX-License-Identifier: GPL-2.0-or-later
"""Usage: manpages.py QEMU-HYBRID FOLDER PREFIX

Write man pages from the program's own help, so that the two always agree.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

OVERVIEW = """\
A hybrid image keeps a guest's disk on slow storage, and what the guest uses
most, its boot included, on an SSD.  Guests are clones of a sealed base, and
can be moved to a newer one.

The distribution's QEMU is left as it is, and reaches such an image through
qemu-hybrid serve.  The programs qemu-system-x86_64-hybrid, qemu-img-hybrid,
qemu-io-hybrid, qemu-nbd-hybrid and qemu-storage-daemon-hybrid are QEMU's own,
built with the driver.  They take the usual arguments, and the format hybrid.
"""


def escape(text: str) -> str:
    text = text.replace('\\', r'\e').replace('-', r'\-')
    return re.sub(r"^(?=[.'])", r'\\&', text, flags=re.MULTILINE)


def verbatim(text: str) -> str:
    return f'.PP\n.nf\n{escape(text)}\n.fi\n'


def prose(text: str) -> str:
    return ''.join(verbatim(part) if part.startswith(' ') else
                   f'.PP\n{escape(part)}\n'
                   for part in text.strip('\n').split('\n\n'))


def table(text: str) -> str:
    """Entries are a term and, after two spaces or below it, its meaning."""
    out = ''
    for entry in re.split(r'\n(?= {2}\S| {6}--)', text):
        term, *meaning = re.split(r'\s{2,}|\n', entry.strip())
        out += f'.TP\n\\fB{escape(term)}\\fR\n{escape(" ".join(meaning))}\n'
    return out


def sections(help_text: str) -> str:
    out = ''
    description = ''
    for block in help_text.strip().split('\n\n'):
        head, _, body = block.partition('\n')
        title = head.lower()
        if title.startswith('usage:'):
            usage = ' '.join(block[len('usage:'):].split())
            description += f'.SH SYNOPSIS\n{escape(usage)}\n.SH DESCRIPTION\n'
        elif title in ('options:', 'commands:', 'positional arguments:'):
            out += f'.SH "{title[:-1].upper()}"\n{table(body)}'
        elif title in ('example:', 'examples:'):
            out += '.SH EXAMPLES\n' + verbatim(body)
        elif title.startswith('exit '):
            out += '.SH "EXIT STATUS"\n' + prose(block.split(': ', 1)[1])
        else:
            description += prose(block)
    return description + out


def page(name: str, summary: str, body: str) -> str:
    return (f'.TH {escape(name.upper())} 1 "" "qemu\\-hybrid"\n'
            f'.SH NAME\n{escape(name)} \\- {escape(summary)}\n{body}')


def main(program: str, folder: str, prefix: str) -> None:
    def help_of(*command: str) -> str:
        # One default depends on the user, who should not be the packager.
        neutral = {'HOME': '~', 'XDG_CACHE_HOME': '~/.cache', 'COLUMNS': '200'}
        return subprocess.run([program, *command, '--help'], check=True,
                              stdout=subprocess.PIPE, text=True,
                              env=os.environ | neutral).stdout

    overview = help_of()
    listing = overview.split('Commands:\n')[1].split('\n\n')[0]
    commands = dict(line.split(None, 1) for line in listing.split('\n'))
    for command, summary in commands.items():
        Path(folder, f'qemu-hybrid-{command}.1').write_text(
            page(f'qemu-hybrid-{command}', summary, sections(help_of(command))
                 + '.SH "SEE ALSO"\n.BR qemu\\-hybrid (1)\n'),
            encoding='utf-8')

    body = sections(overview).replace(
        '.SH "COMMANDS"', prose(OVERVIEW) + '.SH "COMMANDS"')
    body += '.SH FILES\n' + table(
        f'  {prefix}/share/doc/qemu-hybrid/  The manual.\n'
        f'  {prefix}/share/qemu-hybrid/  A hook for libvirt, and a unit for '
        'guests.\n'
        '  /etc/qemu-hybrid/serve/NAME.conf  IMAGE and OPTIONS for the unit '
        'qemu-hybrid-serve@NAME.\n'
        '  /run/qemu-hybrid/  The sockets of running images.')
    body += '.SH "SEE ALSO"\n.nh\n.ad l\n' + ''.join(
        f'.BR {escape("qemu-hybrid-" + command)} (1),\n'
        for command in commands)
    Path(folder, 'qemu-hybrid.1').write_text(
        page('qemu-hybrid', 'manage tiered disk images for QEMU',
             body + '.BR qemu\\-img (1)\n'), encoding='utf-8')


if __name__ == '__main__':
    main(*sys.argv[1:])
