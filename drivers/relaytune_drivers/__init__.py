"""The Modbus, OPC UA, S7, Logix and serial drivers."""
