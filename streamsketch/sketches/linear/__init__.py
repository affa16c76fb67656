"""The linear sketches of updates ``(i, j, Δ)``: what they share, and the one for regression.

A row's key sends it to one *tier*, and to two *buckets* there. Each tier gets about half as many
rows as the one before, and a bucket holds the exact sum of its rows. So the deep tiers have few
enough rows to give them back one by one, and the first tiers have far too many. (The sampling
literature calls tiers levels, hence `LeveledSketch`. Elsewhere in the code, a level is always a
value of a category.) `extraction/` turns such a state into weighted rows.
"""
