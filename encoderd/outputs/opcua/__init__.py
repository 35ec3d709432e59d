"""The OPC UA server. It runs in a child process, which alone imports asyncua.

`output.py` and `child.py` are the gateway's side, `feed.py` holds what the two say to each other,
and `process.py` starts the rest. asyncua takes seconds to load, and a client can keep it busy: in
the gateway's own process, either would delay the readings.
"""
