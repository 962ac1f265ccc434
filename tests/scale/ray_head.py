"""A Ray cluster of one node, on loopback. Prints its address, and stops when its input ends."""

import sys

import ray
from ray._private.node import Node

if __name__ == "__main__":
    # Even with the dashboard and usage statistics off, this process would ask cloud metadata services where it runs.
    assert callable(Node.start_api_server)
    Node.start_api_server = lambda *_, **__: None
    context = ray.init(
        "local", num_cpus=2, num_gpus=0, include_dashboard=False, object_store_memory=2**27, _temp_dir=sys.argv[1]
    )
    print(context.address_info["gcs_address"], flush=True)
    sys.stdin.read()
    ray.shutdown()
