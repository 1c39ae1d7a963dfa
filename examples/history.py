"""Closes, members and an explanation from DataFrames, with no file anywhere."""

import pandas as pd

import tickdex

rulebook = {
    "id": "PAIR",
    "currency": "EUR",
    "formula": "divisor",
    "start_date": "2024-06-03",
    "start_level": 100,
    "members": [{"id": "ACME", "weight": 0.6}, {"id": "CORA", "weight": 0.4}],
}
days = pd.bdate_range("2024-06-03", periods=3)
workspace = tickdex.Workspace(
    rulebook,
    instruments=pd.DataFrame({"id": ["ACME", "CORA"], "currency": "EUR"}),
    prices=pd.DataFrame({"ACME": [50, 51, 26], "CORA": [10, 10.1, 10]}, index=days),
    actions=pd.DataFrame([{"date": "2024-06-05", "id": "ACME", "type": "split", "new": 2, "old": 1}]),
)

print(workspace.history(), end="\n\n")
print(workspace.composition("PAIR", "2024-06-05")[["id", "shares", "price", "weight"]], end="\n\n")
print(workspace.explanation("PAIR", "2024-06-05")[["kind", "id", "points"]])
