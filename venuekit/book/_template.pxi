# Matching a frame against a template, which `template.py` has cut into steps.

cdef enum Hole:
    SYMBOL, BIDS, ASKS, SEQUENCE, PREVIOUS, FIRST, MS, DEPTH, DIGITS, TEXT, LOWER_SYMBOL, END

cdef struct Step:
    const char* literal
    Py_ssize_t length
    Hole hole


@cython.final
cdef class Template:
    cdef list literals  # Keeps alive what `steps` points into.
    cdef Step* steps

    def __cinit__(self, list steps):
        cdef bytes literal
        self.literals = []
        self.steps = <Step*>resize(NULL, len(steps) * sizeof(Step))
        for index, (literal, hole) in enumerate(steps):
            self.literals.append(literal)
            self.steps[<Py_ssize_t>index] = Step(literal, len(literal), hole)

    def __dealloc__(self):
        PyMem_Free(self.steps)

    cdef int read(self, bytes frame, Match* match) except -1:
        """Whether the whole frame fits."""
        cdef const char* at = frame
        cdef const char* end = at + len(frame)
        cdef const Step* step = self.steps
        cdef const char* start
        cdef int64_t[<int>END] numbers = [-1, -1, -1, -1, -1, -1, 0, -1, -1, -1, -1]  # By hole.
        begin_match(match)
        while at != NULL:
            if end - at < step.length or memcmp(at, step.literal, step.length):
                return False
            start = at = at + step.length
            if step.hole == END:
                break
            if step.hole == BIDS:
                at = scan_levels(at, end, match.form, 1, match.sides, NULL)
            elif step.hole == ASKS:
                at = scan_levels(at, end, match.form, -1, match.sides, NULL)
            elif step.hole == TEXT:
                at = read_word(at, end, step[1].literal[0])
            elif step.hole == LOWER_SYMBOL:
                at = read_word(at, end, step[1].literal[0])
                match.lower_symbol = Span(start, 0 if at == NULL else at - start)
            elif step.hole == SYMBOL and match.symbol.start != NULL:
                at += min(match.symbol.length, end - at)
                if at == end or memcmp(start, match.symbol.start, match.symbol.length):
                    return False
            elif step.hole == SYMBOL:
                at = read_word(at, end, step[1].literal[0])
                match.symbol = Span(start, 0 if at == NULL else at - start)
            else:
                at = read_id(at, end, &numbers[<int>step.hole])
            step += 1
        if at != end or numbers[<int>MS] > INT64_MAX // 1_000_000:
            return False
        match.sequence, match.depth = numbers[<int>SEQUENCE], numbers[<int>DEPTH]
        match.previous, match.first = numbers[<int>PREVIOUS], numbers[<int>FIRST]
        match.venue_ns = numbers[<int>MS] * 1_000_000
        return symbols_agree(match)
