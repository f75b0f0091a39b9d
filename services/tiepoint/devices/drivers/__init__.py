"""How a device is spoken to: Modbus and IEC 60870-5-104 lines, registers and SunSpec.

It knows no grid rule, and imports nothing else of the devices service.
"""
