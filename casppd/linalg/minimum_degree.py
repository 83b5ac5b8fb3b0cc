"""The approximate minimum degree ordering of Amestoy, Davis and Duff (1996).

CasADi has one too, but handing it a graph from Python takes longer than the ordering does here.

The pivot of each step is a node of least degree. Its neighbours become a clique, which is kept as one list, an
"element", under the pivot's number. A node's own list has the elements that it belongs to, and then the neighbours that
no element covers. Nodes whose lists are equal merge into one, whose weight says how many it stands for.
"""

import numpy as np

from casppd.arrays import Flags, Indices
from casppd.compilation import kernel, record, subroutine

NONE = 2**32 - 1
DENSE_DEGREE = 10.0  # times the square root of the graph's size: a node with more neighbours is left to the end


@record
class _Queue:
    """Nodes by their degree, in a doubly linked list for each."""

    _first: Indices
    _next: Indices
    _previous: Indices
    _lowest: int  # no node has a lower degree

    def __init__(self, size: int) -> None:
        self._first = np.full(size, NONE, np.uint32)
        self._next, self._previous = np.empty((2, size), np.uint32)
        self._lowest = 0

    @subroutine
    def add(self, node: int, degree: int) -> None:
        following = self._first[degree]
        self._next[node] = following
        self._previous[node] = NONE
        if following != NONE:
            self._previous[following] = node
        self._first[degree] = node
        if degree < self._lowest:
            self._lowest = degree

    @subroutine
    def remove(self, node: int, degree: int) -> None:
        before, after = self._previous[node], self._next[node]
        if after != NONE:
            self._previous[after] = before
        if before != NONE:
            self._next[before] = after
        else:
            self._first[degree] = after

    @subroutine
    def take_least(self) -> int:
        degree = self._lowest
        while self._first[degree] == NONE:
            degree += 1
        self._lowest = degree
        node = self._first[degree]
        self.remove(node, degree)
        return int(node)


@record
class _Elimination:
    order: Indices
    _queue: _Queue
    _lists: Indices
    _start: Indices
    _length: Indices
    _element_count: Indices  # with how many elements a node's list begins
    _weight: Indices  # zero once a node is eliminated or merged
    _degree: Indices  # of a node, an upper bound; of an element, the weight of its nodes
    _is_element: Flags  # and is not yet part of a later one
    _reached_by: Indices  # the last pivot that has met this node or element
    _outside: Indices  # the weight of an element's nodes that the pivot's lacks
    _merged_next: Indices  # this and the next chain the nodes that one stands for
    _merged_last: Indices
    _hash: Indices  # of a node's list
    _first_with_hash: Indices
    _next_with_hash: Indices
    _listed_by: Indices  # a node whose list has had this entry

    def __init__(self, starts: Indices, neighbours: Indices) -> None:
        size = len(starts) - 1
        self._queue = _Queue(size)
        self._lists = neighbours
        self._start = starts[:-1].copy()
        self._length = starts[1:] - starts[:-1]
        self._is_element = np.zeros(size, np.uint8)
        self._merged_last = np.arange(size, dtype=np.uint32)
        self._element_count, self._weight, self._degree = np.zeros((3, size), np.uint32)
        self.order, self._outside, self._hash, self._next_with_hash = np.empty((4, size), np.uint32)
        unset = np.full((4, size), NONE, np.uint32)
        self._reached_by, self._merged_next, self._first_with_hash, self._listed_by = unset

    @kernel
    def run(self) -> None:
        sparse = self._queue_sparse_nodes()
        used = len(self._lists)
        ordered = 0
        while ordered < sparse:
            pivot = self._queue.take_least()
            if used + self._degree[pivot] > len(self._lists):
                used = self._make_room()
            ordered = self._append(pivot, ordered)
            self._form_element(pivot, used)
            self._weigh_other_elements(pivot)
            for k in range(used, used + self._length[pivot]):
                node = self._lists[k]
                if not self._update_list(node, pivot):
                    ordered = self._append(node, ordered)  # its elimination fills nothing
            self._merge_equal_nodes(pivot)
            self._requeue(pivot, sparse - ordered)
            used += self._length[pivot]

    @subroutine
    def _queue_sparse_nodes(self) -> int:
        """Return how many there are. The others are given their places."""
        size = len(self.order)
        sparse = size
        for node in range(size):
            if self._length[node] > DENSE_DEGREE * size**0.5:
                sparse -= 1
                self.order[sparse] = node
            else:
                self._weight[node] = 1
                self._degree[node] = self._length[node]
                self._queue.add(node, self._degree[node])
        return sparse

    def _make_room(self) -> int:
        """The lists in use never have more entries than the graph had. Return how many they have."""
        is_in_use = (self._weight > 0) | (self._is_element > 0)
        self._length[~is_in_use] = 0
        used = int(self._length.sum())
        lists = np.empty(2 * used + len(self.order), np.uint32)
        self._move_lists(lists)
        self._lists = lists
        return used

    @kernel
    def _move_lists(self, lists: Indices) -> None:
        used = 0
        for node in range(len(self._start)):
            for k in range(self._length[node]):
                lists[used + k] = self._lists[self._start[node] + k]
            self._start[node] = used
            used += self._length[node]

    @subroutine
    def _append(self, node: int, ordered: int) -> int:
        """To the order, with all that it stands for. Return the new length."""
        self._weight[node] = 0
        while node != NONE:
            self.order[ordered] = node
            ordered += 1
            node = self._merged_next[node]
        return ordered

    @subroutine
    def _collect(self, first: int, last: int, pivot: int, end: int) -> int:
        """Add these entries of the lists to the pivot's element, which ends at `end`. Return its new end."""
        for k in range(first, last):
            node = self._lists[k]
            if self._weight[node] and self._reached_by[node] != pivot:
                self._reached_by[node] = pivot
                self._queue.remove(node, self._degree[node])
                self._lists[end] = node
                end += 1
        return end

    @subroutine
    def _form_element(self, pivot: int, free: int) -> None:
        """At the place `free`. It takes in the elements that the pivot has belonged to."""
        start, length = self._start, self._length
        first_neighbour = start[pivot] + self._element_count[pivot]
        end = free
        for k in range(start[pivot], first_neighbour):
            element = self._lists[k]
            if self._is_element[element]:
                end = self._collect(start[element], start[element] + length[element], pivot, end)
                self._is_element[element] = False
        end = self._collect(first_neighbour, start[pivot] + length[pivot], pivot, end)
        start[pivot] = free
        length[pivot] = end - free
        self._is_element[pivot] = True

    @subroutine
    def _weigh_other_elements(self, pivot: int) -> None:
        lists, start = self._lists, self._start
        for k in range(start[pivot], start[pivot] + self._length[pivot]):
            node = lists[k]
            for entry in range(start[node], start[node] + self._element_count[node]):
                element = lists[entry]
                if not self._is_element[element]:
                    continue
                if self._reached_by[element] != pivot:
                    self._reached_by[element] = pivot
                    self._outside[element] = self._degree[element]
                self._outside[element] -= self._weight[node]

    @subroutine
    def _update_list(self, node: int, pivot: int) -> bool:
        """Replace all that the pivot's element covers by that element. False if nothing else is left."""
        lists, first = self._lists, self._start[node]
        end = first
        outside = 0
        checksum = 0
        for k in range(first, first + self._element_count[node]):
            element = lists[k]
            if self._is_element[element] and self._outside[element]:
                outside += self._outside[element]
                checksum += element
                lists[end] = element
                end += 1
            else:
                self._is_element[element] = False
        elements = end - first
        for k in range(first + self._element_count[node], first + self._length[node]):
            other = lists[k]
            if self._weight[other] and self._reached_by[other] != pivot:
                outside += self._weight[other]
                checksum += other
                lists[end] = other
                end += 1
        if outside == 0:
            return False

        # There is room, since the pivot or one of its elements has been dropped.
        lists[end] = lists[first + elements]
        lists[first + elements] = pivot
        self._element_count[node] = elements + 1
        self._length[node] = end + 1 - first
        self._degree[node] = min(self._degree[node], outside)
        key = checksum % len(self._hash)
        self._hash[node] = key
        self._next_with_hash[node] = self._first_with_hash[key]
        self._first_with_hash[key] = node
        return True

    @subroutine
    def _has_list_of(self, other: int, node: int) -> bool:
        if self._length[other] != self._length[node]:
            return False
        is_same = True
        for k in range(self._start[other], self._start[other] + self._length[other]):
            is_same &= self._listed_by[self._lists[k]] == node
        return is_same

    @subroutine
    def _mark_list(self, node: int, mark: int) -> None:
        for k in range(self._start[node], self._start[node] + self._length[node]):
            self._listed_by[self._lists[k]] = mark

    @subroutine
    def _take_in_equals(self, node: int) -> None:
        """Of the later nodes with its hash."""
        self._mark_list(node, node)
        other = self._next_with_hash[node]
        while other != NONE:
            if self._weight[other] and self._has_list_of(other, node):
                self._weight[node] += self._weight[other]
                self._weight[other] = 0
                self._merged_next[self._merged_last[node]] = other
                self._merged_last[node] = self._merged_last[other]
            other = self._next_with_hash[other]
        self._mark_list(node, NONE)

    @subroutine
    def _merge_equal_nodes(self, pivot: int) -> None:
        for k in range(self._start[pivot], self._start[pivot] + self._length[pivot]):
            if not self._weight[self._lists[k]]:
                continue
            key = self._hash[self._lists[k]]
            node = self._first_with_hash[key]
            self._first_with_hash[key] = NONE
            while node != NONE and self._next_with_hash[node] != NONE:
                if self._weight[node]:
                    self._take_in_equals(node)
                node = self._next_with_hash[node]

    @subroutine
    def _requeue(self, pivot: int, remaining: int) -> None:
        """The nodes that are left in the pivot's element, with their new degrees."""
        lists, weight, first = self._lists, self._weight, self._start[pivot]
        end = first
        total = 0
        for k in range(first, first + self._length[pivot]):
            if weight[lists[k]]:
                total += weight[lists[k]]
                lists[end] = lists[k]
                end += 1
        self._length[pivot] = end - first
        self._degree[pivot] = total
        for k in range(first, end):
            node = lists[k]
            self._degree[node] = min(self._degree[node] + total, remaining) - weight[node]
            self._queue.add(node, self._degree[node])


def order_by_degree(starts: Indices, neighbours: Indices) -> Indices:
    """Node k has neighbours[starts[k] : starts[k + 1]], each once and without itself. They are overwritten."""
    elimination = _Elimination(starts, neighbours)
    elimination.run()
    return elimination.order.copy()  # a view would keep the work arrays beside it alive
