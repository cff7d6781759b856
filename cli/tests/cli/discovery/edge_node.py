"""A Sparkplug B edge node made with pysparkplug, which takes one command from each line of stdin."""

import os
import sys

import pysparkplug as psp


def metric(
    name: str | None, alias: int, datatype: psp.DataType, value: float | bool
) -> psp.Metric:
    return psp.Metric(
        psp.get_current_timestamp(), name, datatype, value=value, alias=alias
    )


def main() -> None:
    port = int(sys.argv[1])

    def print_command(_: psp.EdgeNode, message: psp.Message) -> None:
        assert isinstance(message.payload, psp.NCmd)
        for one in message.payload.metrics:
            print(f"{one.name}={one.value!r}", flush=True)

    client = psp.Client()
    metrics = [metric("running", 1, psp.DataType.BOOLEAN, True)]
    node = psp.EdgeNode("plant", "edge", metrics, client, print_command)
    metrics = [
        metric("oil", 2, psp.DataType.FLOAT, 21.3),
        metric("tilt", 3, psp.DataType.INT16, -7),
    ]
    node.register(psp.Device("press", metrics))
    node.connect("127.0.0.1", port=port)
    for line in sys.stdin:
        match line.split():
            case ["oil", value, seq]:
                # The metric has only its alias, which `EdgeNode` cannot send.
                data = psp.DData(
                    0, int(seq), (metric(None, 2, psp.DataType.FLOAT, float(value)),)
                )
                topic = psp.Topic.from_str("spBv1.0/plant/DDATA/edge/press")
                client.publish(psp.Message(topic, data, psp.QoS.AT_MOST_ONCE, False))
            case ["remove"]:
                node.deregister("press")
    # The broker publishes the will only if the connection breaks.
    os._exit(0)


if __name__ == "__main__":
    main()
