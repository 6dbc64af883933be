"""The move ranker: someone has just checked in at a place, so where do they go from there?

`counting` finds and weighs the candidates, `features` describes them, `network` corrects their
weights, and `training` teaches it to. `ranker` puts these together.
"""
