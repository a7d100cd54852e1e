/* mfc_observer of order 2 as one would write it by hand, to count the exported step against.
 *
 * It has the same duties: the current-form observer, limits, a status for a reading or a result that is not finite,
 * and then an unharmed state. It takes a short cut: the model loop holds its input over a sample.
 */
#include <math.h>

typedef struct { float y, reference[3]; } hand_input;
typedef struct {
    float T, half_T2, k1, k2, k1_scaled, k2_scaled, b, inverse_b, l1, l2, l3, lowest, highest;
    float xi1, xi2, z1, z2, z3, command; /* the first five as predicted for the next sample */
} hand_controller;

void hand_init(hand_controller *c, const hand_input *first, float T, float k1, float k2, float epsilon, float b, float limit)
{
    const float d = -expm1f(-10.0f * sqrtf(k1) * T / epsilon);
    *c = (hand_controller){
        T, T * T / 2.0f, k1, k2, k1 / (epsilon * epsilon), k2 / epsilon, b, 1.0f / b,
        d * (3.0f - d * (3.0f - d)), 1.5f * d * d * (2.0f - d) / T, d * d * d / (T * T), -limit, limit,
        first->y, 0.0f, first->y, 0.0f, 0.0f, 0.0f,
    };
}

int hand_step(hand_controller *c, const hand_input *in, float *command)
{
    const float innovation = in->y - c->z1;
    const float z1 = c->z1 + c->l1 * innovation, z2 = c->z2 + c->l2 * innovation, z3 = c->z3 + c->l3 * innovation;
    const float v = in->reference[2] - c->k1 * (c->xi1 - in->reference[0]) - c->k2 * (c->xi2 - in->reference[1]);
    float u = (v - z3 - c->k1_scaled * (z1 - c->xi1) - c->k2_scaled * (z2 - c->xi2)) * c->inverse_b;

    if (!isfinite(u)) { /* every input and state is in it */
        *command = c->command;
        return 1;
    }
    u = u < c->lowest ? c->lowest : u > c->highest ? c->highest : u;
    const float acceleration = z3 + c->b * u;
    c->z1 = z1 + c->T * z2 + c->half_T2 * acceleration;
    c->z2 = z2 + c->T * acceleration;
    c->z3 = z3;
    c->xi1 += c->T * c->xi2 + c->half_T2 * v;
    c->xi2 += c->T * v;
    *command = c->command = u;
    return 0;
}
