"""Serves two Modbus units on the loopback port that the argument names.

Unit 1 has a value of each encoding, and prints each read of registers. Unit 2 is slow.
"""

import asyncio
import sys

from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

COUNTER_ADDRESS = 16


async def count_and_print(
    function: int,
    start: int,
    address: int,
    count: int,
    registers: list[int],
    _written: list[int] | list[bool] | None,
) -> None:
    if function in (3, 4):
        print(function, address, count, flush=True)
    if function == 3 and address == COUNTER_ADDRESS:
        registers[COUNTER_ADDRESS - start] += 1


async def delay(*_request: object) -> None:
    await asyncio.sleep(5)


async def serve(port: int) -> None:
    low_word_first = ModbusTcpClient.convert_to_registers(
        230.5, ModbusTcpClient.DATATYPE.FLOAT32, word_order="little"
    )
    coils = [SimData(0, values=[False, True, False], datatype=DataType.BITS)]
    contacts = [SimData(0, values=[True, True, False], datatype=DataType.BITS)]
    inputs = [SimData(0, values=low_word_first, datatype=DataType.REGISTERS)]
    holding = [
        SimData(0, values=-215, datatype=DataType.INT16),
        SimData(1, values=40000, datatype=DataType.UINT16),
        SimData(2, values=-70000, datatype=DataType.INT32),
        SimData(4, values=3000000000, datatype=DataType.UINT32),
        SimData(6, values=21.3, datatype=DataType.FLOAT32),
        SimData(8, values=-9007199254740993, datatype=DataType.INT64),
        SimData(12, values=0.1, datatype=DataType.FLOAT64),
        SimData(COUNTER_ADDRESS, values=0, datatype=DataType.UINT16),
    ]
    units = [
        SimDevice(1, (coils, contacts, holding, inputs), action=count_and_print),
        SimDevice(2, [SimData(0, values=1, datatype=DataType.UINT16)], action=delay),
    ]
    server = ModbusTcpServer(units, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    print("listening", file=sys.stderr, flush=True)
    await asyncio.Event().wait()


asyncio.run(serve(int(sys.argv[1])))
