/* The sampled pendulum under MFC as one would program it: one RK4 step a sample, and the metrics at the samples. */
#include <math.h>

static double acceleration(double angle, double speed, double weight, double u)
{
    return -weight * sin(angle) - 0.3 * speed + 2 * u;
}

static void run(double epsilon, double weight, double *peak_input, double *precision)
{
    const double h = 1e-3, high_k1 = 4 / (epsilon * epsilon), high_k2 = 4 / epsilon;
    double x = 0.5, v = 0, model_x = x, model_v = v;
    *peak_input = *precision = 0;
    for (int k = 0; k < 10000; k++) {
        const double r = sin(k * h), r_rate = cos(k * h);
        const double model_a = -r - 4 * (model_x - r) - 4 * (model_v - r_rate);
        const double model_jerk = -r_rate - 4 * (model_v - r_rate) - 4 * (model_a + r);
        const double u = (9 * sin(x) + 0.3 * v + model_a - high_k1 * (x - model_x) - high_k2 * (v - model_v)) / 2;
        if (fabs(u) > *peak_input) *peak_input = fabs(u);
        if (k >= 5000 && fabs(x - r) > *precision) *precision = fabs(x - r);

        const double a1 = acceleration(x, v, weight, u), v2 = v + h / 2 * a1;
        const double a2 = acceleration(x + h / 2 * v, v2, weight, u), v3 = v + h / 2 * a2;
        const double a3 = acceleration(x + h / 2 * v2, v3, weight, u), v4 = v + h * a3;
        const double a4 = acceleration(x + h * v3, v4, weight, u);
        x += h / 6 * (v + 2 * v2 + 2 * v3 + v4);
        v += h / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
        model_x += h * (model_v + h / 2 * model_a);
        model_v += h * (model_a + h / 2 * model_jerk);
    }
}

void runs(int count, const double *epsilon, const double *weight, double *peak_input, double *precision)
{
    for (int i = 0; i < count; i++) run(epsilon[i], weight[i], peak_input + i, precision + i);
}
