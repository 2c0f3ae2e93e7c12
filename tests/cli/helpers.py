SIDE = 6


def rook_neighbors(side=SIDE):
    cells = {divmod(i, side): 1001 + i for i in range(side**2)}
    steps = (0, 1), (1, 0), (0, -1), (-1, 0)
    return {
        code: [cells[r + i, c + j] for i, j in steps if (r + i, c + j) in cells]
        for (r, c), code in cells.items()
    }


def gal_text(neighbors, header=None):
    entries = (f"{i} {len(js)}\n{' '.join(map(str, js))}\n" for i, js in neighbors.items())
    return f"{header or len(neighbors)}\n{''.join(entries)}"


def gwt_text(neighbors, value=lambda i, j: 1):
    links = (f"{i} {j} {value(i, j)}\n" for i, js in neighbors.items() for j in js)
    return f"{len(neighbors)}\n{''.join(links)}"
