"""Speaks the grid operator's protocol: wire to typed commands and back, through the point list. It knows no grid rule.

    service.py      picks each station's protocol, and opens its port
    iec60870/       IEC 60870-5-104 and 101
    iec61850/       IEC 61850: MMS and GOOSE
    outstation.py   what every protocol shares: the masters that are connected, and the way to the bus
    terminations.py the commands whose end a master has yet to be told
    monitor.py      the latest frames and the points, for the console
    counts.py       signs and scales
    image.py        the process image and the event buffers

Imports run down this list, and the two protocols do not import each other. Beyond itself, the gateway imports
`tiepoint.runtime` and `tiepoint_proto`, and no other service.
"""
