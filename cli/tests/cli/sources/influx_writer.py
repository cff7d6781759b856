"""Writes points with InfluxDB's own client, to the address that the argument names."""

import sys
from datetime import UTC, datetime, timedelta
from typing import Any

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write.point import Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

START = datetime.now(UTC) - timedelta(hours=1)


def point(room: str, fields: dict[str, object], minute: int, precision: Any) -> Point:
    time = START + timedelta(minutes=minute)
    record = {"measurement": "air", "tags": {"room": room}, "fields": fields}
    made: Point = Point.from_dict(record | {"time": time}, precision)
    return made


with InfluxDBClient(f"http://{sys.argv[1]}", "t", org="o", enable_gzip=True) as client:
    assert client.ping()
    writer = client.write_api(SYNCHRONOUS)
    for minute, precision in enumerate(["s", "ms", "us", "ns"]):
        fields: dict[str, object] = {"temp": 200 + minute, "unused": 1.5}
        writer.write("b", record=point("cold room", fields, minute, precision))
    writer.write("b", record=point("hall", {"note": 'a "b"\nc'}, 5, "s"))
    try:
        writer.write("b", record=point("hall", {"temp": "warm", "note": "d"}, 6, "s"))
    except ApiException as error:
        print(error.status, error.message)
