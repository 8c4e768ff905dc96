"""Reads a report without a browser."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree


class Page(HTMLParser):
    """Its tags, its text, the text of each `pre` by id, the group table's cells, and the words in its plots."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.text, self.code, self.groups, self.plot_words = html, [], "", {}, [], []
        self._inside = self._table = None
        self.feed(html)
        self.text = " ".join(self.text.split())

    @classmethod
    def at(cls, path):
        return cls(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if tag in ("pre", "script", "style", "td"):
            self._inside = attributes.get("id", tag)
        if tag == "table":
            self._table = attributes.get("id")
        if self._table == "group-table" and tag == "tr":
            self.groups.append([])
        if self._table == "group-table" and tag == "td":
            self.groups[-1].append(attributes.get("data-value", ""))
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.plot_words += ["".join(text.itertext()) for text in svg.iterfind(".//{*}text")]

    def handle_endtag(self, tag):
        if tag in ("pre", "script", "style", "td"):
            self._inside = None
        if tag == "table" and self._table == "group-table":
            self._table, self.groups = None, self.groups[1:]
        self.text += " " * (tag in ("td", "th"))

    def handle_data(self, data):
        if self._inside == "td" and self._table == "group-table" and len(self.groups[-1]) == 2:
            self.groups[-1][1] += data
        if self._inside not in (None, "td"):
            self.code[self._inside] = self.code.get(self._inside, "") + data
        else:
            self.text += data

    @property
    def sections(self):
        return [attributes["id"] for tag, attributes in self.tags if tag in ("h2", "h3")]
