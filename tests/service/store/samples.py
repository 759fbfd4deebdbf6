"""Short forms of a dispatcher's calls to the store."""

from quantinfer.service.store.leases import Line, Success

ANN = Line("ann", small=False, needs_gpu=False)


def claim(store, holder="one"):
    [claimed] = store.leases.claim(holder, {ANN: 1})
    return claimed


def succeed(store, claim, blob, size, total):
    return claim in store.leases.succeed([Success(claim, blob, bytes(size), total)])
