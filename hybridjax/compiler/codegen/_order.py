"""Orders straight code so that few values wait at a time.

Array code yields a whole array before any of it is used, which sends every element to memory and
back. Here a value is computed just before its first use, and used up as soon as it can be.
"""

import collections
from collections.abc import Mapping, Sequence

from ..graph._nodes import Node


def thrifty_order(nodes: Sequence[Node], uses: Mapping[Node, int]) -> list[Node]:
    """The nodes of a stretch of straight code, given how often each is used in the whole graph."""
    inside, reads = set(nodes), collections.defaultdict(list)
    needs: dict[Node, list[Node]] = {}
    users: dict[Node, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        needs[node] = [x for x in node.args if x in inside]
        for x in needs[node]:
            users[x].append(node)
        if node.op == "load":
            reads[node.args[0]].append(node)
        elif node.op == "store":
            # So that the array can still be updated in place.
            needs[node] += reads.pop(node.args[0], ())
    done: dict[Node, None] = {}
    unused = {node: len(users[node]) for node in nodes}

    def frees_a_register(node: Node) -> bool:
        is_ready = node not in done and all(x in done for x in needs[node])
        return is_ready and any(x.size is None and unused.get(x) == 1 for x in node.args)

    for goal in nodes:
        waiting = [goal] if goal.op == "store" or uses[goal] > len(users[goal]) else []
        while waiting:
            node = waiting[-1]
            if missing := [x for x in needs[node] if x not in done]:
                waiting += sorted(missing, key=lambda x: (x.op == "load", x.order), reverse=True)
            elif waiting.pop() not in done:
                done[node], last_uses = None, list(users[node])
                for x in node.args:
                    if x in inside:
                        unused[x] -= 1
                        last_uses += users[x] if unused[x] == 1 else ()
                waiting += filter(frees_a_register, last_uses)
    return list(done)
