"""The move ranker: someone has just checked in at a place, so where do they go from there?

`counting` finds and weighs the candidates, `features` describes them, `network` corrects their
weights, and `training` teaches it to. `ranker` puts these together.

It is small because more gained under 1% on earlier nights: boosted trees as a second ranker, twice
the moves, 50 candidates, the user's taste for a category or a street, moves between categories, and
others' moves from places near by. Embeddings of places in its cell lost 2%.
"""
