"""Every encoding of an event. A codec turns bytes into fields, and knows nothing of events.

To add an encoding, write a module with a `decoder` function, as `codec.py` describes it, and name
the module in `CODECS` in `framing.py`.
"""
