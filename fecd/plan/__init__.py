"""The planner finds the sender settings that meet a `goal` with the fewest bytes on the wire.

`link` gives the chance that one generation fails, with `repair_curve` and `inner_damage` for bit
errors. A `scheme` is one way to send a file, with its cost and risk, and `search` compares them.
`cross_search` adds the cross code, whose risk `stripe_risk` bounds with the help of `moments`.
`radio` makes a link of each frame code and packet size, from `frame_curves`, and searches them all.
"""
