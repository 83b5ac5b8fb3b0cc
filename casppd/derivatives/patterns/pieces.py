"""Cutting a graph into linear combinations and small nonlinear pieces, and grouping equal pieces.

Some nodes are lifted: each becomes a further row, and for its users a further variable. Every row is then a
constant combination of leaves and of nonlinear terms. Terms that share nodes form a piece.
"""

from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.compilation import kernel, subroutine
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import HASH_FACTOR, UNSEEN, Graph, empty_graph
from casppd.linalg.grouping import group_by

# How finely a node's surroundings are cut.
WHOLE, AT_HUBS, AT_SHARED_NODES, AT_EVERY_NODE = range(4)
SMALL = 6  # operations of an expression that is copied into each piece that uses it
LONG_SUM, LONG_SUM_AT_HUBS = 64, 8  # terms, beyond which a sum is lifted
HUB = 16  # uses
SATURATED = 255  # where counts stop
FIRST_VARYING_LEVEL = 2**31  # what depends on parameters alone is computed before all else
MOST_REPETITION = 16  # of the nodes, when pieces overlap

VARIES, LINEAR, FEEDS_NONLINEAR, FEEDS_VARYING, FEEDS_PRODUCT, ISOLATED = (1 << bit for bit in range(6))


class Nodes(NamedTuple):
    traits: Flags
    uses: Flags
    grain: Flags
    size: Flags  # operations above the leaves and the lifted nodes, counted as a tree
    terms: Flags
    lifted: Flags
    level: Indices  # what is lifted at one level is known at the next


class Terms(NamedTuple):
    """row += weight * node"""

    row: Indices
    node: Indices
    weight: Floats

    def select(self, which: Any) -> "Terms":
        return Terms(self.row[which], self.node[which], self.weight[which])


class Pieces(NamedTuple):
    group: Indices
    level: Indices
    start: Integers  # of its slots
    slots: Floats  # in the order of its code: each input's node, each constant's value, each output's row


class Cut(NamedTuple):
    lifted: Indices  # the nodes of the rows that follow the graph's outputs
    linear: Terms  # of leaves and lifted nodes
    codes: list[Graph]  # of each group
    pieces: Pieces
    piece_of: Indices  # a piece that each node is part of, or UNSEEN


@kernel
def _describe(graph: Graph, variables: int, is_opaque: Flags, nodes: Nodes) -> None:
    op, value, traits, uses = graph.op, graph.value, nodes.traits, nodes.uses
    for node in range(variables):
        traits[node] = VARIES
    for node in range(graph.inputs, len(op)):
        a, b = graph.a[node], graph.b[node]
        is_scaled = op[a] == ops.CONSTANT and abs(value[a]) < np.inf or op[b] == ops.CONSTANT and abs(value[b]) < np.inf
        is_divided = op[b] == ops.CONSTANT and 0.0 < abs(value[b]) < np.inf
        is_linear = op[node] < ops.MUL or op[node] == ops.MUL and is_scaled or op[node] == ops.DIV and is_divided
        if op[node] != ops.CONSTANT:
            traits[node] = (traits[a] | traits[b]) & VARIES | (LINEAR if is_linear else 0)
    for node in graph.outputs:
        uses[node] = min(uses[node] + 1, SATURATED)
    for node in range(len(op) - 1, graph.inputs - 1, -1):
        if op[node] == ops.CONSTANT or not uses[node]:
            continue
        a, b = graph.a[node], graph.b[node]
        feeds = (0 if traits[node] & LINEAR else FEEDS_NONLINEAR) | (FEEDS_VARYING if traits[node] & VARIES else 0)
        if op[node] == ops.PRODUCT or traits[node] & LINEAR and traits[node] & FEEDS_PRODUCT:
            feeds |= FEEDS_PRODUCT
        traits[a], uses[a] = traits[a] | feeds, min(uses[a] + 1, SATURATED)
        traits[b], uses[b] = traits[b] | feeds, min(uses[b] + (a != b), SATURATED)
        # A call that only CasADi can evaluate is a piece by itself.
        if op[node] == ops.RESULT and is_opaque[int(value[a])]:
            traits[node] |= ISOLATED
        if op[node] == ops.CALL and is_opaque[int(value[node])]:
            while op[a] == ops.ARGUMENT:
                traits[graph.b[a]] |= ISOLATED
                a = graph.a[a]


@kernel
def _lift(graph: Graph, nodes: Nodes) -> None:
    traits, uses, grain, size = nodes.traits, nodes.uses, nodes.grain, nodes.size
    terms, lifted, level = nodes.terms, nodes.lifted, nodes.level
    for node in range(len(graph.op)):
        op, a, b = graph.op[node], graph.a[node], graph.b[node]
        lifted[node] = 0
        if op <= ops.CONSTANT:
            size[node], terms[node] = 0, op != ops.CONSTANT
            level[node] = FIRST_VARYING_LEVEL if traits[node] & VARIES else 0
            continue
        level[node] = max(level[a] + lifted[a], level[b] + lifted[b])
        own_size = SATURATED if op == ops.CALL else min(1 + size[a] + (size[b] if a != b else 0), SATURATED)
        own_terms = min(terms[a] + (terms[b] if a != b else 0), SATURATED) if traits[node] & LINEAR else 1
        if op == ops.PRODUCT:
            own_terms = SATURATED
        is_shared = uses[node] > 1 and own_size > SMALL
        if uses[node] > 1 or traits[node] & FEEDS_NONLINEAR:
            lifted[node] = own_terms > (LONG_SUM_AT_HUBS if grain[node] else LONG_SUM) or grain[node] == AT_EVERY_NODE
        lifted[node] |= (
            traits[node] & ISOLATED != 0
            or (is_shared and traits[node] & (VARIES | FEEDS_VARYING) == FEEDS_VARYING)
            or (traits[node] & (LINEAR | FEEDS_PRODUCT) == FEEDS_PRODUCT and uses[node] >= HUB)  # the matrix stays one
            or (is_shared and grain[node] >= AT_HUBS and uses[node] >= HUB)
            or (grain[node] >= AT_SHARED_NODES and (is_shared or op == ops.RESULT))
        )
        if op == ops.ARGUMENT or op == ops.CALL:
            lifted[node] = 0
        size[node], terms[node] = (0, 1) if lifted[node] else (own_size, own_terms)


@subroutine
def _add_term(terms: Terms, count: int, row: int, node: int, weight: float, last_term: Indices) -> int:
    """Return the new count, which is one too many once there is no room."""
    earlier = last_term[node]
    if earlier < min(count, len(terms.row)) and terms.row[earlier] == row and terms.node[earlier] == node:
        terms.weight[earlier] += weight
        return count
    if count < len(terms.row):
        terms.row[count], terms.node[count], terms.weight[count], last_term[node] = row, node, weight, count
    return count + 1


@kernel
def _peel(
    graph: Graph, nodes: Nodes, roots: Indices, stack: Terms, last_term: Indices, linear: Terms, nonlinear: Terms
) -> tuple[int, int]:
    """Write each row as a sum; return how many terms of each kind that needs."""
    linears = nonlinears = 0
    for row in range(len(roots)):
        stack.node[0], stack.weight[0], depth = roots[row], 1.0, 1
        is_own = row >= len(graph.outputs)  # a lifted node is a leaf to all rows but its own
        while depth:
            depth -= 1
            node, weight = stack.node[depth], stack.weight[depth]
            op, a, b = graph.op[node], graph.a[node], graph.b[node]
            if weight == 0.0 or op == ops.CONSTANT and graph.value[node] == 0.0:
                continue
            if op <= ops.CONSTANT or nodes.lifted[node] and not is_own:
                linears = _add_term(linear, linears, row, node, weight, last_term)
            elif not nodes.traits[node] & LINEAR:
                nonlinears = _add_term(nonlinear, nonlinears, row, node, weight, last_term)
            else:
                if op == ops.ADD or op == ops.SUB or op == ops.TERM:
                    factor = graph.value[node] if op == ops.TERM else 1.0 if op == ops.ADD else -1.0
                    stack.node[depth], stack.weight[depth] = b, factor * weight
                    depth += 1
                elif op == ops.MUL:
                    a, b = (b, a) if graph.op[a] == ops.CONSTANT else (a, b)
                    weight *= graph.value[b]
                elif op == ops.DIV:
                    weight /= graph.value[b]
                else:
                    weight *= -1.0 if op == ops.NEG else 2.0 if op == ops.TWICE else 1.0
                stack.node[depth], stack.weight[depth] = a, weight
                depth += 1
            is_own = False
    return linears, nonlinears


@subroutine
def _root(parent: Indices, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _connect(
    graph: Graph, nodes: Nodes, terms: Indices, parent: Indices, number: Indices, out: Indices
) -> tuple[int, int]:
    """Give each term its piece; return how many pieces there are, and how many nodes in them."""
    for node in terms:
        parent[node] = node
    inside = pieces = 0
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] == UNSEEN:
            continue
        inside += 1
        for operand in (graph.a[node], graph.b[node]):
            if graph.op[operand] <= ops.CONSTANT or nodes.lifted[operand]:
                continue
            if parent[operand] == UNSEEN:
                parent[operand] = operand
            # A small node joins one user only. So does none of a lower level, or a piece could need its own result.
            if nodes.level[operand] == nodes.level[node] and (
                nodes.size[operand] > SMALL or parent[operand] == operand
            ):
                ours, theirs = _root(parent, node), _root(parent, operand)
                parent[min(ours, theirs)] = max(ours, theirs)
    for k in range(len(terms)):
        root = _root(parent, terms[k])
        if number[root] == UNSEEN:
            number[root] = pieces
            pieces += 1
        out[k] = number[root]
    return pieces, inside


class _Encoder(NamedTuple):
    code: Graph  # of all groups, one after the other, and then of the piece in hand
    code_start: Integers
    table: Indices  # of groups, by the hash of their code
    piece_of: Indices
    local: Indices  # a node's number in that piece
    stack: Indices
    counts: Integers  # where the piece's code begins and ends, and how many slots are filled


@subroutine
def _emit(encoder: _Encoder, op: int, a: int, b: int, value: float) -> int:
    code, end = encoder.code, encoder.counts[1]
    code.op[end], code.a[end], code.b[end], code.value[end] = op, a, b, value
    encoder.counts[1] += 1
    return end - encoder.counts[0]


@subroutine
def _emit_slot(encoder: _Encoder, pieces: Pieces, op: int, a: int, content: float) -> int:
    pieces.slots[encoder.counts[2]] = content
    encoder.counts[2] += 1
    return _emit(encoder, op, a, a, 0.0)


@subroutine
def _has_room(encoder: _Encoder, pieces: Pieces) -> bool:
    return max(encoder.counts[1], encoder.counts[2]) + 8 < len(pieces.slots)


@subroutine
def _emit_operand(graph: Graph, nodes: Nodes, encoder: _Encoder, pieces: Pieces, piece: int, node: int) -> int:
    """Constants are data, so each use of one is a slot of its own."""
    op, content = ops.CONSTANT, graph.value[node]
    if graph.op[node] != ops.CONSTANT:
        if encoder.piece_of[node] == piece:
            return encoder.local[node]
        op, content = ops.INPUT if nodes.traits[node] & VARIES else ops.PARAMETER, float(node)
    encoder.piece_of[node] = piece
    encoder.local[node] = _emit_slot(encoder, pieces, op, 0, content)
    return encoder.local[node]


@subroutine
def _emit_cone(graph: Graph, nodes: Nodes, encoder: _Encoder, pieces: Pieces, piece: int, term: int) -> None:
    stack, piece_of = encoder.stack, encoder.piece_of
    stack[0], depth = term, 1 if piece_of[term] != piece else 0
    while depth and _has_room(encoder, pieces):
        node, before = stack[depth - 1], depth
        a, b = graph.a[node], graph.b[node]
        for operand in (a, b):
            is_inner = graph.op[operand] > ops.CONSTANT and not nodes.lifted[operand]
            if depth == before and is_inner and piece_of[operand] != piece:
                stack[depth] = operand
                depth += 1
        if depth == before:
            left = _emit_operand(graph, nodes, encoder, pieces, piece, a)
            right = _emit_operand(graph, nodes, encoder, pieces, piece, b) if a != b else left
            piece_of[node] = piece
            encoder.local[node] = _emit(encoder, graph.op[node], left, right, graph.value[node])
            depth -= 1


@subroutine
def _find_group(encoder: _Encoder, groups: int) -> int:
    """The group with the code in hand, or the next free number."""
    code, first, last = encoder.code, encoder.counts[0], encoder.counts[1]
    op, a, b, value = code.op, code.a, code.b, code.value
    key = 0
    for k in range(first, last):
        key = ((key * HASH_FACTOR + op[k]) * HASH_FACTOR + a[k]) * HASH_FACTOR + b[k] + int(value[k])
    place = key * HASH_FACTOR >> 20
    while True:
        place = (place + 1) & (len(encoder.table) - 1)
        group = encoder.table[place]
        if group == UNSEEN:
            encoder.table[place] = groups
            return groups
        shift = encoder.code_start[group] - first
        same = encoder.code_start[group + 1] - shift == last
        for k in range(first, last if same else first):
            same &= op[k] == op[k + shift] and a[k] == a[k + shift] and b[k] == b[k + shift]
            same &= value[k] == value[k + shift]
        if same:
            return group


@kernel
def _encode(
    graph: Graph, nodes: Nodes, terms: Terms, starts: Integers, members: Indices, encoder: _Encoder, pieces: Pieces
) -> int:
    """Return the number of groups, or -1 if there is no room. A piece has an output for each row that it adds to."""
    groups = length = 0
    for piece in range(len(pieces.group)):
        encoder.counts[0] = encoder.counts[1] = encoder.code_start[groups]
        pieces.start[piece], total = encoder.counts[2], -1
        for k in range(starts[piece], starts[piece + 1]):
            term = members[k]
            node, row = terms.node[term], terms.row[term]
            _emit_cone(graph, nodes, encoder, pieces, piece, node)
            if not _has_room(encoder, pieces):
                return -1
            weight = _emit_slot(encoder, pieces, ops.CONSTANT, 0, terms.weight[term])
            product = _emit(encoder, ops.MUL, weight, encoder.local[node], 0.0)
            total = product if total < 0 else _emit(encoder, ops.ADD, total, product, 0.0)
            if k + 1 == starts[piece + 1] or terms.row[members[k + 1]] != row:
                _emit_slot(encoder, pieces, ops.OUTPUT, total, float(row))
                total = -1
            pieces.level[piece] = nodes.level[node]
        length += encoder.counts[1] - encoder.counts[0]
        if length > len(pieces.slots):
            return -1
        pieces.group[piece] = _find_group(encoder, groups)
        if pieces.group[piece] == groups:
            groups += 1
            encoder.code_start[groups] = encoder.counts[1]
    return groups


def describe(graph: Graph, variables: int, is_opaque: list[bool]) -> Nodes:
    """`is_opaque` says for each macro whether only CasADi can evaluate it."""
    nodes = Nodes._make([*np.zeros((6, len(graph.op)), np.uint8), np.zeros(len(graph.op), np.uint32)])
    _describe(graph, variables, np.array(is_opaque, np.uint8), nodes)
    return nodes


def _empty_terms(count: int) -> Terms:
    return Terms(np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count))


def _peeled(graph: Graph, nodes: Nodes, roots: Indices) -> list[Terms]:
    size = len(graph.op)
    stack, counts = _empty_terms(size + 1), (size + len(roots),) * 2
    while True:
        both = [_empty_terms(count) for count in counts]
        counts = _peel(graph, nodes, roots, stack, np.full(size, UNSEEN, np.uint32), *both)
        if all(count <= len(terms.row) for count, terms in zip(counts, both, strict=True)):
            return [terms.select(slice(count)) for count, terms in zip(counts, both, strict=True)]


def cut(graph: Graph, nodes: Nodes) -> Cut | None:
    """At the nodes' present grain; None if the pieces would overlap too much."""
    size = len(graph.op)
    _lift(graph, nodes)
    lifted = as_indices(nodes.lifted.nonzero()[0])
    linear, terms = _peeled(graph, nodes, np.concatenate((graph.outputs, lifted)))
    owner, (first, second) = np.empty(len(terms.node), np.uint32), np.full((2, size), UNSEEN, np.uint32)
    count, inside = _connect(graph, nodes, terms.node, first, second, owner)
    starts, members = group_by(owner, count)
    for repetition in (2, MOST_REPETITION, 0):
        if not repetition:
            return None
        room = repetition * (2 * inside + 4 * len(owner)) + 64
        first.fill(UNSEEN)
        table = np.full(2 << count.bit_length(), UNSEEN, np.uint32)
        code_start, stack, counts = (
            np.zeros(count + 1, np.int64),
            np.empty(inside + 1, np.uint32),
            np.zeros(3, np.int64),
        )
        encoder = _Encoder(empty_graph(room, 0, 0), code_start, table, first, second, stack, counts)
        pieces = Pieces._make([*np.empty((2, count), np.uint32), np.empty(count, np.int64), np.empty(room)])
        if (groups := _encode(graph, nodes, terms, starts, members, encoder, pieces)) >= 0:
            break
    codes = []
    for begin, end in zip(code_start[:groups].tolist(), code_start[1 : groups + 1].tolist(), strict=True):
        arrays = [part[begin:end].copy() for part in encoder.code[:4]]
        codes.append(Graph._make([*arrays, as_indices((arrays[0] == ops.OUTPUT).nonzero()[0]), 0]))
    return Cut(lifted, linear, codes, pieces, first)
