# SPDX-License-Identifier: GPL-2.0-or-later
"""All that can happen on a host.

To add a kind of step, write a function with `@step`.  It gets the host and an
image for which `when` holds, does its work, and brings the model up to date.
Each further keyword lists the values of a further parameter.  Where the model
knows that a command has to refuse, it says so, and with which cause.
"""

import contextlib
import os
import shutil
import time
from collections import namedtuple

from host import Fault, Guest, Image, guest_io, kill
from toolcase import wait_until

Kind = namedtuple('Kind', 'run weight when parameters')
KINDS = {}
NAMES = ('a', 'b', 'c', 'd.hyb', 'e.hyb', 'os:12', 'my vm', 'h')
SEEDS = range(1 << 16)


def step(weight, when, **parameters):
    def register(function):
        KINDS[function.__name__] = Kind(function, weight, when, parameters)
        return function
    return register


def anything(host, image):
    return True


def hybrid(host, image):
    return image.format == 'hybrid'


def sealed(host, image):
    return image.sealed


def changeable(host, image):
    return hybrid(host, image) and not image.sealed


def running(host, image):
    return image.guest


def emulated(host, image):
    """QEMU reopens files, and records a base, by the name it was given."""
    return (image.guest and not image.guest.served and
            image.guest.opened_as == image.name)


def running_hybrid(host, image):
    return image.guest and hybrid(host, image)


def top(host, image):
    return not image.sealed and not host.overlays(image)


def stopped_top(host, image):
    return top(host, image) and not image.guest


def stopped_hybrid_top(host, image):
    return stopped_top(host, image) and hybrid(host, image)


def causes(**conditions):
    """The pattern for those of the causes that apply, or None."""
    return '|'.join(cause.replace('_', ' ') for cause, applies
                    in conditions.items() if applies) or None


def frozen(host, image):
    return not image.guest and host.holders(image)


def alone_on_its_layer(host, image):
    return not image.below.sealed and host.overlays(image.below) == [image]


# Guests

@step(14, stopped_top, served=(False, False, True), seed=SEEDS)
def start(host, image, served, seed):
    image.guest = Guest(host, image, served and hybrid(host, image))
    guest_io(image, seed)


@step(14, running, seed=SEEDS)
def work(host, image, seed):
    guest_io(image, seed)


@step(6, running)
def stop(host, image):
    image.guest.client.flush()
    image.guest.stop()
    image.guest = None
    image.settle(image.newest())


@step(5, running)
def crash(host, image):
    image.guest.assert_alive()
    kill(image.guest.process)
    image.guest = None
    host.recover(image)


@step(2, running_hybrid, seed=SEEDS)
def boot(host, image, seed):
    host.tool('boot', 'begin', image.name)
    guest_io(image, seed)
    host.tool('boot', 'end', image.name)


@step(2, running_hybrid, seed=SEEDS)
def reboot(host, image, seed):
    """Nothing but its reads tells `serve` of it."""
    for announced in True, False:
        if announced:
            host.tool('boot', 'begin', image.name)
        image.guest.client.pread(512, 0)
        guest_io(image, seed)
        host.tool('boot', 'end', image.name)


@step(5, anything, size=('16M', '20M', 'auto'), reclaim=(False, True))
def set_budget(host, image, size, reclaim):
    """Stopped guests lose room at once, and running ones as they work."""
    host.tool('pool', host.ssd, '--size', size)
    if reclaim:
        host.tool('pool', host.ssd, '--reclaim',
                  may_refuse='Could not recover')
    if image.guest:
        guest_io(image, 0)


# Chains

@step(6, emulated, name=NAMES, format_=('hybrid', 'hybrid', 'qcow2'))
def snapshot_live(host, image, name, format_):
    if name not in host.images:
        image.settle(image.newest())
        new = host.add(Image(name, image.data, image, format=format_))
        image.guest.qmp('blockdev-snapshot-sync', device='disk',
                        snapshot_file=new.path, format=format_)
        new.guest, image.guest = image.guest, None
        new.guest.opened_as = name


@step(3, lambda host, image: not image.guest and ':' not in image.name,
      name=NAMES, format_=('hybrid', 'hybrid', 'qcow2'))
def snapshot_stopped(host, image, name, format_):
    if name not in host.images:
        new = host.add(Image(name, image.data, image, format=format_))
        host.img('create', '-f', format_, '-b', image.name, '-F', image.format,
                 new.path)


@step(8, lambda host, image: (emulated(host, image) and
                              alone_on_its_layer(host, image)), seed=SEEDS)
def commit_live(host, image, seed):
    guest, below = image.guest, image.below
    base = min((node for node in guest.qmp('query-named-block-nodes')
                if node['drv'] == below.format and node['ro'] and
                node['backing_file_depth'] == len(below.chain()) - 1),
               key=lambda node: node['node-name'])
    guest.qmp('block-commit', device='disk', job_id='commit',
              base_node=base['node-name'], auto_dismiss=False)
    guest_io(image, seed)

    def reaches(*states):
        job, = guest.qmp('query-jobs')
        if 'error' in job:
            raise Fault('a commit failed', job['error'])
        return job['status'] in states

    wait_until(lambda: reaches('ready'))
    guest.qmp('job-complete', id='commit')
    wait_until(lambda: reaches('concluded'))
    guest.qmp('job-dismiss', id='commit')
    guest.client.flush()
    below.settle(image.newest())
    below.guest, image.guest = guest, None
    guest.opened_as = below.name
    if hybrid(host, image):
        host.tool('remove', image.name)
        del host.images[image.name]
    else:
        delete(host, image)


@step(4, lambda host, image: stopped_top(host, image) and (
    image.below.sealed or alone_on_its_layer(host, image)))
def commit_stopped(host, image):
    if host.img('commit', '-f', image.format, image.path, must_refuse=(
            'sealed|read-only' if image.below.sealed else None)) is not None:
        image.below.settle(image.data)


@step(1, stopped_top)
def rebase_on_the_base(host, image):
    base = image.chain()[-1]
    host.img('rebase', '-f', image.format, '-b', base.path, '-F', 'hybrid',
             image.path)
    image.below = base


# The tool

@step(4, sealed, name=NAMES)
def clone(host, image, name):
    if host.tool('clone', image.name, name,
                 must_refuse=causes(exists=name in host.images)):
        host.add(Image(name, image.data, image))


@step(3, hybrid, name=NAMES)
def copy(host, image, name):
    if host.tool('copy', image.name, name, must_refuse=causes(
            exists=name in host.images, in_use=image.guest)):
        host.add(Image(name, image.data, image.below, image.sealed))


@step(1, anything, name=NAMES)
def import_(host, image, name):
    if host.tool('import', image.name, name, must_refuse=causes(
            exists=name in host.images, in_use=image.guest)):
        host.add(Image(name, image.data, sealed=True))


@step(2, hybrid)
def seal(host, image):
    if host.tool('seal', image.name, must_refuse=causes(
            sealed_already=image.sealed, in_use=host.holders(image),
            stand=host.overlays(image))):
        image.sealed, image.below = True, None


@step(6, hybrid)
def remove(host, image):
    force = image.sealed and not host.overlays(image) and image.name != 'base'
    refusal = causes(sealed_base=image.sealed and not force,
                     in_use=host.holders(image), stand=host.overlays(image))
    if host.tool('remove', image.name, *['--force'] * force,
                 must_refuse=refusal):
        del host.images[image.name]


@step(5, lambda host, image: not image.sealed)
def writeback(host, image):
    """Two guests on one layer keep each other from writing it."""
    shared = any(len(host.holders(layer)) > 1 for layer in image.chain()[:-1])
    result = host.tool('writeback', image.name,
                       may_refuse='lock|in use' if shared else None)
    if result:
        status, = host.tool('status', image.name)['images']
        if not (result['home-complete'] and status['home-complete']):
            raise Fault('writeback left something', f'{result} {status}')
    return result


@step(3, anything)
def status(host, image):
    seen, = host.tool('status', image.name)['images']
    if ((seen['running'], seen['frozen'], len(seen['backing-chain'])) !=
            (bool(image.guest), bool(frozen(host, image)) and not image.sealed,
             len(image.chain()) - 1) or seen['live'] != seen['running']):
        raise Fault('status is wrong', seen)


@step(6, changeable, command=(
    'compact {}', 'pin {} 1M 1M', 'unpin {} --all', 'tier resize {} fast 4M',
    'tier resize {} fast +4M', 'tier remove {} fast --delete',
    'tier add {} fast {new} 6M'), seed=SEEDS)
def tend(host, image, command, seed):
    words = [word.format(image.name, new=host.ssd / f'{seed}.fast')
             for word in command.split()]
    host.tool(*words, must_refuse=causes(in_use=frozen(host, image)),
              may_refuse='has no .*tier|already|their share|is not in use|'
              'is a tier')


@step(2, lambda host, image: not image.sealed, give_up=(False, True))
def salvage(host, image, give_up):
    """Nothing is ever damaged here, so it may change nothing."""
    host.tool('salvage', image.name, *['--give-up-data'] * give_up,
              must_refuse=causes(in_use=image.guest and hybrid(host, image)),
              may_refuse=causes(in_use=host.holders(image)))


@step(2, sealed, age=('0', '30d'))
def gc(host, image, age):
    """The administrator deletes whatever is offered."""
    for orphan in host.tool('gc', host.ssd, '--unused-for',
                            age)['orphaned-tiers']:
        os.remove(orphan['file'])


@step(2, sealed, file=('index', 'data', '?' * 32), part=(0, 0.01, 0.5),
      cut=(False, True))
def spoil_the_shared_copy(host, image, file, part, cut):
    """Running guests have it mapped."""
    for path in host.ssd.glob(f'shared-u*/{file}'):
        with contextlib.suppress(FileNotFoundError), path.open('r+b') as copy:
            size = os.fstat(copy.fileno()).st_size
            if cut:
                copy.truncate(int(size * part))
            else:
                os.pwrite(copy.fileno(), b'rot!' * (size // 16),
                          int(size * part))


@step(3, stopped_hybrid_top, ms=range(60),
      command=('writeback', 'compact', 'copy', 'import'))
def kill_the_tool(host, image, command, ms):
    new = ['scratch'] * (command in ('copy', 'import'))
    process = host.start('qemu-hybrid', command, image.name, *new)
    time.sleep(ms / 1000)
    process.kill()
    process.communicate()
    if (host.hdd / 'scratch').exists():
        host.verify(Image('scratch', image.data))
        host.tool('remove', '--force', 'scratch')


@step(2, lambda host, image: not image.guest)
def check(host, image):
    host.img('info', '--backing-chain', image.path)
    if hybrid(host, image):
        host.img('check', image.path)
    if image.sealed:
        host.tool('verify', image.name)


# Files

@step(3, top, name=NAMES)
def rename(host, image, name):
    if name not in host.images:
        os.rename(host.hdd / image.name, host.hdd / name)
        del host.images[image.name]
        image.name = name
        host.add(image)


@step(2, top)
def move_away_during_gc(host, image):
    os.rename(host.hdd / image.name, host.folder / 'attic/image')
    gc(host, image, '30d')
    os.rename(host.folder / 'attic/image', host.hdd / image.name)


@step(2, stopped_top)
def delete(host, image):
    os.remove(host.hdd / image.name)
    del host.images[image.name]


@step(3, lambda host, image: changeable(host, image) and not image.guest,
      name=NAMES)
def back_up(host, image, name):
    if name not in host.images and writeback(host, image):
        shutil.copy(host.hdd / image.name, host.hdd / name)
        host.add(Image(name, image.data, image.below))


@step(2, lambda host, image: changeable(host, image) and not image.guest)
def try_a_plain_copy(host, image):
    """It opens only if it is whole, and never harms the original."""
    shutil.copy(host.hdd / image.name, host.hdd / 'scratch')
    scratch = Image('scratch', image.data)
    if seen := host.read(scratch, may_refuse='is a copy'):
        host.verify(scratch, seen)
    host.run('qemu-io', '-cwrite 0 4k', 'scratch', may_refuse='is a copy')
    host.tool('remove', '--force', 'scratch')


@step(2, stopped_hybrid_top)
def lose_a_clean_tier(host, image):
    if writeback(host, image) and (tier := host.fast_tier(image)):
        tier.unlink()


@step(1, running_hybrid, seed=SEEDS)
def lose_an_open_tier(host, image, seed):
    if tier := host.fast_tier(image):
        tier.unlink()
        guest_io(image, seed)
        stop(host, image)


# Epochs

@step(2, changeable, epochs=('on', 'on', 'off'))
def amend(host, image, epochs):
    host.img('amend', '-o', f'epochs={epochs}', image.path,
             must_refuse=causes(lock=host.holders(image)))


@step(4, running_hybrid, seed=SEEDS)
def lose_the_ssd(host, image, seed):
    tier = host.fast_tier(image)
    if not tier or not host.details(image)['epochs']:
        return
    guest_io(image, seed)
    kill(image.guest.process)
    image.guest = None
    tier.unlink()
    if any(each['needed'] for each in host.details(image)['tiers']):
        host.tool('salvage', image.name, '--give-up-data')
        seen = host.read(image)
        if not image.has_been(seen):
            raise Fault('a salvage made a disk that never was', image.name)
        image.settle(seen)
    else:
        host.recover(image)
    host.tool('tier', 'add', image.name, 'fast', tier, '4M')


def read_a_copy_alone(host, image):
    shutil.copy(host.hdd / image.name, host.hdd / 'scratch')
    host.verify(Image('scratch', image.data))
    os.remove(host.hdd / 'scratch')


@step(2, running_hybrid)
def stop_and_copy(host, image):
    stop(host, image)
    if host.details(image)['epochs']:
        read_a_copy_alone(host, image)


@step(3, lambda host, image: emulated(host, image) and hybrid(host, image),
      name=NAMES, seed=SEEDS)
def snapshot_and_copy(host, image, name, seed):
    if name not in host.images and host.details(image)['epochs']:
        snapshot_live(host, image, name, 'hybrid')
        before = (host.hdd / image.name).read_bytes()
        read_a_copy_alone(host, image)
        guest_io(host.images[name], seed)
        if (host.hdd / image.name).read_bytes() != before:
            raise Fault('a frozen layer has changed', image.name)
