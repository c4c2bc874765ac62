"""One way for reports to show themselves, at a prompt and in a notebook."""

import html


class Displayed:
    """Shows `str(self)` as preformatted text. Users' names stay text, since all of it is escaped."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, _, body = html.escape(str(self)).partition("\n")
        return f'<div><strong>{title}</strong><pre style="margin:0.3em 0;white-space:pre-wrap">{body}</pre></div>'
