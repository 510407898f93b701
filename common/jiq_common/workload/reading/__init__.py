"""Reading traces as people really save them.

A format (`logs`, `json_lines`, `delimited`) makes a `Table` of text. `columns` chooses from it,
and `numbers` and `stamps` read a whole column at once, so that one row can settle what another
leaves open. Whatever had to be assumed is reported.
"""
