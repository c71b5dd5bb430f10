# SPDX-License-Identifier: GPL-2.0-or-later
"""The links between the pages lead somewhere."""

import re
import unittest

from reader import TOP

README = TOP / 'README.md'
PAGES = sorted(TOP.glob('docs/*.md'))


def prose(page):
    return re.sub(r'(?ms)^```.*?^```$', '', page.read_text())


def anchors(page):
    return [re.sub(r'[^\w -]', '', heading).lower().replace(' ', '-')
            for heading in re.findall(r'(?m)^#+ (.*)', prose(page))]


class Links(unittest.TestCase):
    def test_every_link_has_a_target(self):
        for page in README, *PAGES:
            for name, anchor in re.findall(r'\]\(([^):#]*)#?([^):]*)\)',
                                           prose(page)):
                target = page.parent / name if name else page
                with self.subTest(page=page.name, link=f'{name}#{anchor}'):
                    self.assertTrue(target.exists())
                    if anchor:
                        self.assertIn(anchor, anchors(target))

    def test_the_readme_lists_every_page(self):
        for page in PAGES:
            self.assertIn(f'(docs/{page.name})', README.read_text())
