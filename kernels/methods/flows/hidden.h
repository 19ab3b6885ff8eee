// Pulses that a step of the ODE has passed over. Its stages read a law at a few places, and take it
// to be smooth in between. Interval bounds show what it does there, however briefly.
#pragma once
#include "methods/flows/path.h"

namespace gs::flows {

struct HiddenPulses {
  static constexpr double MATTERS = 100;  // tolerances. A step errs by some tens at a jump
  static constexpr double LEAST = 1e-5;   // of a law. Bounds that are merely too wide show as less

  Mask found, unbounded;

  // `allowed` is the tolerance for the integral of each flow.
  GS_INLINE HiddenPulses(Net net, const State& s, Path& path, Real length, const Values& y,
                         Real noise, const Rates& allowed, Cells<4 * PULSING>& notes)
      : found(false), unbounded(false) {
    // The start, the middle and the end; then the first half, the second, and both.
    GS_LOOP
    for (int look = 0; look < 6; ++look) {
      Real a = look == 1 || look == 4 ? 0.5 : look == 2;
      Real b = look == 1 || look == 3 ? 0.5 : look != 0;
      path.enclose(net, a, b);
      net.for_moving([&](int i) {  // an amount at 0 is not below it
        Mask is_zero = min(path.first[i], path.first[i] + path.change[i]) >= -noise;
        path.low[i] = select(is_zero, max(path.low[i], 0.), path.low[i]);
        path.high[i] = max(path.high[i], path.low[i]);
      });
      Real start = time_at(s, length, a), end = time_at(s, length, b);
      repeat<PULSING>([&](int n) {
        int j = net[PULSING_FROM + n];
        Real &first = notes[4 * n], &centre = notes[4 * n + 1], &last = notes[4 * n + 2];
        Real &in_half = notes[4 * n + 3], least, most;
        bound(j, net.tables, y, path.low, path.high, start, end, least, most);
        if (look == 0) first = least;
        if (look == 1) centre = least;
        if (look == 2) last = least, in_half = 0.;
        if (look < 3) return;
        Real unseen =
            most - least - abs((look == 3 ? centre : last) - (look == 4 ? centre : first));
        if (look < 5) return void(in_half = max(unseen, in_half));
        // What bounds overstate halves with their window, and so cancels here. A pulse does not.
        Real stray = in_half * 2. - unseen - abs(first + last - centre * 2.) * 2.;
        found = found | ((stray > abs(centre) * LEAST) & (stray * length > allowed[j] * MATTERS));
        // A tall pulse that bounds overstate more than twice.
        Real size = abs(first) + abs(centre) + abs(last);
        found = found | ((unseen > size * 4.) & (unseen * length > allowed[j] * MATTERS) &
                         is_finite(unseen));
        unbounded = unbounded | (unseen == infinity());
      });
    }
  }
};

}  // namespace gs::flows
