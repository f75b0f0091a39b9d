"""MMS (ISO 9506) over TCP, as far as an IEC 61850 server needs it. There is no I/O here, and no IEC 61850.

    association.py   the session, presentation and ACSE layers, and what an association agrees on
    transport.py     messages in TPDUs, and those in TCP's stream
    requests.py      decodes what a client asks
    answers.py       encodes what the server says, its errors included
    variables.py     named variables: their types, their values, and access to a part of one
    ber.py           the basic encoding rules

It imports nothing else of Tiepoint.
"""
