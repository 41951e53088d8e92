"""The library's advice names Python arguments. On the command line it must name options."""

import re

_OPTIONS = "decimal|encoding|engine|harmonics|method|omega|period|solver"
# Each pattern begins after a blank and ends before no digit, which spares names like omega=2.mat.
_RULES = (
    (r"(?<= )names(?:=| such as )\{'(\w+)': None\}", r"--name \1="),
    (r"(?<= )names(?:=| such as )\{'(\w+)': '([^']*)'\}", r"--name \1=\2"),
    (r"(?<= )names=\{'(\w+)': \.\.\.\}", r"--name \1=VARIABLE"),
    (r"(?<= )names=(?![\w{])", "--name"),
    (r"(?<= )decimal=('[.,]')", r"--decimal \1"),
    (rf"""(?<= )({_OPTIONS})=['"]([\w-]+)['"]""", r"--\1 \2"),
    (rf"(?<= )({_OPTIONS})=(?=$|[\s,;.)](?!\d))", r"--\1"),
    (r"(?<= )max_iterations\b", "--max-iterations"),
    (r"(?<= )max_frequency\b(?:=(?=$|[\s,;.)](?!\d)))?", "--max-frequency"),
    (r"\b(loosen|lower|larger) (tol|count)\b", r"\1 --\2"),
    (r"\bgive shifts\b", "give --shift"),
    (r", and are in \.modes", ""),
    (r"^dominant_modes needs\b", "the command 'modes' needs"),
    (r"(?<= )dominant_modes or rightmost_modes\b", "--count in place of --all"),
    (r"use states= to say", "use --mesh, with an array 'states', to say"),
)


def in_terms_of_options(message: str) -> str:
    for pattern, replacement in _RULES:
        message = re.sub(pattern, replacement, message)
    return message
