/* The load of (u.grad)u on whole Q2 cells, by sum factorisation on four Gauss points an axis.
 *
 * Arrays are (component, [z,] y, x). The plane is treated as one layer with one node and one point along z.
 */
#include <stddef.h>

#define LANES 4 /* cells along x that are taken at once */
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define EACH(i, n) _Pragma("GCC unroll 4") FOR(i, n)

typedef double Lanes __attribute__((vector_size(8 * LANES)));
/* As (point, node): the shape functions, their slopes along each axis, and the same weighted as tests. */
typedef struct { double shapes[4][3], slopes[3][4][3], tests[3][4][3]; } Rule;

static inline Lanes at_point(const double *row, Lanes a, Lanes b, Lanes c) { return row[0] * a + row[1] * b + row[2] * c; }

/* `count` cells that follow each other along x. The strides are those of a row, a layer and a component. */
static inline __attribute__((always_inline)) void some_cells(
    const int dim, const int count, const Rule *rule, const double *u, double *load, ptrdiff_t row, ptrdiff_t layer,
    ptrdiff_t component)
{
    const int nodes_z = dim == 3 ? 3 : 1, points_z = dim == 3 ? 4 : 1;
    /* Indices: component, z, y, x. `along_x` holds a value and a slope, and `in_layer` a value and two slopes. */
    Lanes along_x[3][3][3][4][2], tested_y[3][3][3][4];
    FOR(c, dim) FOR(k, nodes_z) FOR(j, 3) {
        const double *line = u + c * component + k * layer + j * row;
        Lanes nodal[3] = {{0}};
        EACH(i, 3) EACH(l, count) nodal[i][l] = line[2 * l + i];
        EACH(p, 4) {
            along_x[c][k][j][p][0] = at_point(rule->shapes[p], nodal[0], nodal[1], nodal[2]);
            along_x[c][k][j][p][1] = at_point(rule->slopes[0][p], nodal[0], nodal[1], nodal[2]);
        }
    }
    FOR(p, 4) {
        Lanes sums[3][3][3];
        EACH(c, dim) EACH(k, nodes_z) EACH(j, 3) sums[c][k][j] = (Lanes){0};
        FOR(q, 4) {
            Lanes in_layer[3][3][3], tested_z[3][3];
            EACH(c, dim) EACH(k, nodes_z) {
                Lanes (*x)[4][2] = along_x[c][k];
                in_layer[c][k][0] = at_point(rule->shapes[q], x[0][p][0], x[1][p][0], x[2][p][0]);
                in_layer[c][k][1] = at_point(rule->shapes[q], x[0][p][1], x[1][p][1], x[2][p][1]);
                in_layer[c][k][2] = at_point(rule->slopes[1][q], x[0][p][0], x[1][p][0], x[2][p][0]);
                tested_z[c][k] = (Lanes){0};
            }
            FOR(r, points_z) {
                Lanes at[3][4]; /* each component's value, and then its slopes */
                EACH(c, dim) {
                    Lanes (*z)[3] = in_layer[c];
                    EACH(m, 3) at[c][m] = dim == 3 ? at_point(rule->shapes[r], z[0][m], z[1][m], z[2][m]) : z[0][m];
                    if (dim == 3) at[c][3] = at_point(rule->slopes[2][r], z[0][0], z[1][0], z[2][0]);
                }
                EACH(c, dim) {
                    Lanes carried = at[0][0] * at[c][1] + at[1][0] * at[c][2];
                    if (dim == 3) carried += at[2][0] * at[c][3];
                    if (dim == 3) EACH(k, 3) tested_z[c][k] += rule->tests[2][r][k] * carried;
                    else tested_z[c][0] = carried;
                }
            }
            EACH(c, dim) EACH(k, nodes_z) EACH(j, 3) sums[c][k][j] += rule->tests[1][q][j] * tested_z[c][k];
        }
        EACH(c, dim) EACH(k, nodes_z) EACH(j, 3) tested_y[c][k][j][p] = sums[c][k][j];
    }
    FOR(c, dim) FOR(k, nodes_z) FOR(j, 3) {
        double *line = load + c * component + k * layer + j * row;
        Lanes nodal[3] = {{0}};
        EACH(i, 3) EACH(p, 4) nodal[i] += rule->tests[0][p][i] * tested_y[c][k][j][p];
        EACH(l, count) {
            line[2 * l] += nodal[0][l] + (l ? nodal[2][l - 1] : 0);
            line[2 * l + 1] += nodal[1][l];
        }
        line[2 * count] += nodal[2][count - 1];
    }
}

/* Add to `load`. The counts are those of the nodes, and DIM is given to the compiler. */
void convection(const Rule *rule, const double *u, double *load, ptrdiff_t nx, ptrdiff_t ny, ptrdiff_t nz)
{
    const Rule own = *rule; /* which no store can change */
    for (ptrdiff_t z = 0; z + 2 * (DIM == 3) < nz; z += 2)
        for (ptrdiff_t y = 0; y + 2 < ny; y += 2) {
            ptrdiff_t first = (z * ny + y) * nx, last = first + nx - 1;
            for (; first + 2 * LANES <= last; first += 2 * LANES)
                some_cells(DIM, LANES, &own, u + first, load + first, nx, nx * ny, nx * ny * nz);
            for (; first < last; first += 2) some_cells(DIM, 1, &own, u + first, load + first, nx, nx * ny, nx * ny * nz);
        }
}
