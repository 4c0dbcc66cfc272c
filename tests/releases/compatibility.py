"""The ways in which a new OpenAPI schema would break a program written against an old one."""

_UPPER = ("maximum", "maxLength", "maxItems")
_LOWER = ("minimum", "minLength", "minItems")


def breaking_changes(old, new):
    return list(_Comparison(old, new).changes())


class _Comparison:
    def __init__(self, old, new):
        self.old, self.new = old, new

    def changes(self):
        for path, operations in self.old["paths"].items():
            for method, before in operations.items():
                where, after = (
                    f"{method.upper()} {path}",
                    self.new["paths"].get(path, {}).get(method),
                )
                if after is None:
                    yield f"{where} is gone"
                else:
                    yield from self._operation(where, before, after)

    def _operation(self, where, before, after):
        yield from self._schema(
            f"{where} parameters",
            _parameters(before),
            _parameters(after),
            sent=True,
        )
        if after.get("requestBody", {}).get("required") and not before.get("requestBody", {}).get(
            "required",
        ):
            yield f"{where} now needs a body"
        yield from self._bodies(
            f"{where} body",
            before.get("requestBody", {}),
            after.get("requestBody", {}),
            sent=True,
        )
        for status, reply in before["responses"].items():
            if status in after["responses"]:
                yield from self._bodies(
                    f"{where} {status}",
                    reply,
                    after["responses"][status],
                    sent=False,
                )
            elif status.startswith("2"):
                yield f"{where} no longer answers {status}"

    def _bodies(self, where, before, after, sent):
        for media_type, body in before.get("content", {}).items():
            if media_type in after.get("content", {}):
                yield from self._schema(
                    where,
                    body["schema"],
                    after["content"][media_type]["schema"],
                    sent,
                )
            else:
                yield f"{where} is no longer {media_type}"

    def _schema(self, where, before, after, sent):
        """What a program sends may only widen, and what it receives may only narrow or gain fields
        and values.
        """
        olds, news = _forms(before, self.old), _forms(after, self.new)
        for form in olds if sent else news:
            pairs = [(form, new) for new in news] if sent else [(old, form) for old in olds]
            yield from min((list(self._form(where, *pair, sent)) for pair in pairs), key=len)

    def _form(self, where, before, after, sent):
        if before.get("type") != after.get("type") and (after if sent else before).get("type"):
            yield f"{where} was {before.get('type')}, and is {after.get('type')}"
            return
        if sent:
            yield from _tightened(where, before, after)
        elif optional := set(before.get("required", ())) - set(after.get("required", ())):
            yield f"{where} may now lack {sorted(optional)}"
        for name, field in before.get("properties", {}).items():
            if name in after.get("properties", {}):
                yield from self._schema(f"{where}.{name}", field, after["properties"][name], sent)
            else:
                yield f"{where}.{name} is gone"
        if "items" in before and "items" in after:
            yield from self._schema(f"{where}[]", before["items"], after["items"], sent)


def _tightened(where, before, after):
    if needed := set(after.get("required", ())) - set(before.get("required", ())):
        yield f"{where} now needs {sorted(needed)}"
    if "enum" in after and not ("enum" in before and set(before["enum"]) <= set(after["enum"])):
        yield f"{where} takes fewer values"
    for limit in (*_UPPER, *_LOWER):
        sign = 1 if limit in _UPPER else -1
        if limit in after and (limit not in before or after[limit] * sign < before[limit] * sign):
            yield f"{where} has a tighter {limit}"


def _parameters(operation):
    parameters = operation.get("parameters", [])
    return {
        "type": "object",
        "properties": {parameter["name"]: parameter["schema"] for parameter in parameters},
        "required": [parameter["name"] for parameter in parameters if parameter.get("required")],
    }


def _forms(schema, document):
    """The plain schemas, of one type each, that a value may fit."""
    if "$ref" in schema:
        return _forms(
            document["components"]["schemas"][schema["$ref"].rpartition("/")[2]],
            document,
        )
    if choices := schema.get("oneOf") or schema.get("anyOf") or schema.get("allOf"):
        return [form for choice in choices for form in _forms(choice, document)]
    types = schema.get("type")
    if isinstance(types, list):
        return [{"type": "null"} if one == "null" else schema | {"type": one} for one in types]
    return [schema]
