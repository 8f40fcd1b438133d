"""The anomalies of a table of numbers, categories and gaps, and the reasons for them.

`roles` tells what each column holds, and `encoding` turns the useful ones into coordinates. `metric` says how far apart
two rows are, and `score` gives a row its mean kernel value against the fitted rows. `model` joins these steps, as
`passes` over the table's parts on the workers, and `explanation` sets a row beside its nearest ones.
"""
