"""The table that opens docs/benchmarks.md. Its figures are read from the sections below it."""

import re

# What is measured, and where: the section, how the row starts, and the column.
HEADLINES = [
    (
        "Mean response behind 8 HAProxy ÷ 8 dispatchers, on busy servers of one core",
        ("fleets", "1 core: 8 HAProxy", "÷ jiq"),
    ),
    (
        "The same, on servers of four cores",
        ("fleets", "4 cores: 8 HAProxy", "÷ jiq"),
    ),
    (
        "Time to a chat's last token behind 8 smg routers ÷ 8 dispatchers, on emulated servers",
        ("inference_fleets", "8 smg", "÷ jiq"),
    ),
    (
        "The same, behind 8 HAProxy that hash a session id",
        ("inference_fleets", "8 HAProxy", "÷ jiq"),
    ),
    (
        "CPU for a request ÷ HAProxy's, with two dispatchers and no sidecars",
        ("proxy_cost", "Default policy, two dispatchers", "÷ HAProxy"),
    ),
    (
        "The same, for a dispatcher and a sidecar together",
        ("proxy_cost", "Default policy, dispatcher and sidecar", "÷ HAProxy"),
    ),
    ("CPU for a gRPC call ÷ HAProxy's", ("http2_cost", "CPU for a unary call", "Ratio")),
    ("CPU for a streamed chat ÷ smg's, with no sidecars", ("chat_cost", "jiq, plain", "÷ smg")),
]


def rows(page: str) -> list[tuple[str, str]]:
    """A headline is left out until its section is measured."""
    found = []
    for claim, (name, row, column) in HEADLINES:
        section = re.search(f"<!-- {name} -->\n#+ (.*?)\n(.*)<!-- end {name} -->", page, re.DOTALL)
        if section and (figure := cell(section[2], row, column)):
            anchor = re.sub(r"[^\w -]", "", section[1].lower()).replace(" ", "-")
            found.append((f"[{claim}](#{anchor})", figure))
    return found


def cell(markdown: str, row: str, column: str) -> str | None:
    for table in re.findall(r"(?:^\|.*\n)+", markdown, re.MULTILINE):
        columns, *lines = [line[2:-2].split(" | ") for line in table.splitlines()]
        for line in lines:
            if column in columns and line[0].startswith(row):
                return line[columns.index(column)]
    return None
