"""Fit the docstrings and classes to the reference."""

import re

import griffe

DOCTEST = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
# What a distribution has only for NumPyro's or the engine's sake.
INNER = ("arg_constraints", "pytree_", "tree_", "log_prob_from_origin")


class Tidy(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Fence the doctests, which Markdown would take for quotations."""
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Keep methods, properties and declared fields, but no other assignments."""
        for name, member in list(cls.members.items()):
            if name.startswith(INNER) or (member.is_attribute and not member.annotation):
                cls.del_member(name)
