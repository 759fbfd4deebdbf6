"""`ray start --block` at a given address, without Ray's habit of finding it through public DNS.

The environment turns that habit off for all of the node's processes, but also forbids joining a
cluster. So joining is allowed again in this process alone, which is told its address.
"""

import sys

if __name__ == "__main__":
    from ray._private import ray_constants, services
    from ray.scripts.scripts import cli

    address, *options = sys.argv[1:]
    ray_constants.ENABLE_RAY_CLUSTER = True
    services.node_ip_address_from_perspective = lambda *_: address
    fixed = ["--block", f"--node-ip-address={address}", f"--object-store-memory={2**27}"]
    cli(["start", *fixed, *options])
