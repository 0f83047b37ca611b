"""A daemon's OpenAPI document, and calls that are checked against it."""

from typing import Any
from urllib.parse import quote

from jsonschema import Draft202012Validator

from cluster import Answer, Daemon

METHODS = ["GET", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"]


def closed(value: Any) -> Any:
    """The document lets answers gain fields, for its clients' sake. Here a field that it omits is a fault."""
    if isinstance(value, list):
        return [closed(item) for item in value]
    if isinstance(value, dict):
        bound = {"additionalProperties": False} if "properties" in value else {}
        return bound | {key: closed(item) for key, item in value.items()}
    return value


class Description:
    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        self.document = daemon.expect("GET", "/openapi.json")
        self.components = closed(self.document["components"])
        self.operations = {
            (method.upper(), route): operation
            for route, item in self.document["paths"].items()
            for method, operation in item.items()
            if method != "parameters"
        }
        self.seen: set[tuple[str, str, int]] = set()

    def validator(self, schema: Any) -> Draft202012Validator:
        rooted = {**closed(schema), "components": self.components}
        return Draft202012Validator(rooted, format_checker=Draft202012Validator.FORMAT_CHECKER)

    def check(
        self,
        status: int,
        method: str,
        route: str,
        body: Any = None,
        *,
        name: str = "stock",
        query: str = "",
        headers: dict[str, str] | None = None,
    ) -> Answer:
        """Makes a call, which must give `status`, with the headers and the body that are described for it."""
        operation = self.operations[method, route]
        if body is not None:
            schema = operation["requestBody"]["content"]["application/json"]["schema"]
            assert self.validator(schema).is_valid(body) == (status != 400), body

        answer = self.daemon.call(method, route.format(name=quote(name, safe="")) + query, body, headers)
        assert answer.status == status, f"{method} {route}: {answer.text}"
        response = operation["responses"][str(status)]
        if "$ref" in response:
            response = self.components["responses"][response["$ref"].removeprefix("#/components/responses/")]
        media_type = answer.headers.get_content_type()
        content = answer.json if media_type == "application/json" else answer.text
        self.validator(response["content"][media_type]["schema"]).validate(content)
        self._check_headers(answer, response.get("headers", {}))
        self.seen.add((method, route, status))
        return answer

    def _check_headers(self, answer: Answer, described: dict[str, Any]) -> None:
        for header in ["Retry-After", "WWW-Authenticate"]:
            value = answer.headers[header]
            if value is None:
                assert not described.get(header, {}).get("required"), header
            else:
                self.validator(described[header]["schema"]).validate(int(value) if value.isdigit() else value)

    def unseen(self, *statuses: int) -> set[tuple[str, str, int]]:
        """The described answers with these statuses that no call has given."""
        described = {(*key, int(status)) for key, value in self.operations.items() for status in value["responses"]}
        return {answer for answer in described - self.seen if answer[2] in statuses}
