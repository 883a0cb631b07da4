"""A Griffe extension that keeps a docstring's ``a, b`` as one entry of the reference.

Griffe would repeat the description for each name, and give all the first one's type and default.
"""

from itertools import groupby

import griffe


class SharedDescriptions(griffe.Extension):
    def on_object(self, *, obj, **_):
        for section in obj.docstring.parsed if obj.docstring else []:
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, key=lambda parameter: parameter.description)
                section.value = [joined(list(group)) for _, group in groups]


def joined(parameters):
    if len(parameters) == 1:
        return parameters[0]
    names = ", ".join(parameter.name for parameter in parameters)
    return griffe.DocstringParameter(names, description=parameters[0].description)
