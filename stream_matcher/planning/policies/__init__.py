"""Each policy's offline phase. `stream_matcher.registry` lists them.

Sections and algorithms are numbered as in Brubach, Sankararaman, Srinivasan and Xu, "Online
Stochastic Matching: New Algorithms and Bounds". docs/reference/glossary.md has its symbols.
"""
