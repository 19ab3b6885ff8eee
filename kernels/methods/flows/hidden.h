// Pulses that a step of the ODE has passed over. Its stages read a law at a few places, and take it
// to be smooth in between. Interval bounds show what it does there, however briefly.
//
// Bounds can be far too wide, as for a net law. So a step is refused only if they show a pulse in
// the law, and also something abrupt in one of its sharp parts, such as an exponential.
#pragma once
#include "methods/flows/path.h"

namespace gs::flows {

struct HiddenPulses {
  static constexpr double MATTERS = 100;  // tolerances. A step errs by some tens at a jump
  static constexpr double LEAST = 1e-5;   // of a law
  // Refusals. Finding a pulse takes fewer, so these bounds are not going to tighten.
  static constexpr double MOST_DOUBTS = 150;
  static constexpr int TREES = PULSING + SHARP;  // the laws, and then their parts

  Array<Real> first, centre, last;  // each tree's values
  Array<Real> in_part,
      unseen;  // what its bounds hold beyond those, in a part, scaled up, and in all
  Array<Real> abrupt, doubts;  // for each law

  GS_INLINE void bind(Arena& arena) {
    auto take = [&](auto&... all) { ((all = arena.take<Real>(TREES)), ...); };
    take(first, centre, last, in_part, unseen, abrupt, doubts);
  }
  GS_INLINE void start(Mask lanes) {
    GS_LOOP
    for (int n = 0; n < PULSING; ++n) doubts[n] = select(lanes, Real(0.), doubts[n]);
  }

  // A law's centre is what a stage has seen of it. So a pulse that is just there counts as seen
  // only if the step's error has taken it in.
  GS_INLINE void note_middle(Net net, const Rates& rates) {
    repeat<PULSING>([&](int n) { centre[n] = rates[net[PULSING_FROM + n]]; });
  }

  // `allowed` is the tolerance for the integral of each flow, and `noise` that of an amount at 0.
  GS_INLINE Mask find(Net net, const State& s, Mask lanes, Path& path, Real length, const Values& y,
                      Real noise, const Rates& allowed) {
    measure(net, s, path, length, y, noise);
    repeat<PULSING>([&](int n) { abrupt[n] = 0.; });
    repeat<SHARP>([&](int part) {
      int n = PULSING + part, law = net[SHARP_FROM + part];
      Real rise = abs(last[n] - first[n]);
      Mask moves = rise + unseen[n] > size(n) * 0.003;
      Mask straight =
          (bend(n) <= rise * 0.25) & (unseen[n] <= rise * 4.) & (stray(n) <= rise * 0.1);
      abrupt[law] = select(moves & !straight, Real(1.), abrupt[law]);
    });
    Mask found = false;
    repeat<PULSING>([&](int n) {
      Real hidden = select(unseen[n] > size(n) * 4., unseen[n], stray(n) - bend(n) * 2.);
      Mask doubtful = (abrupt[n] > 0.) & (hidden > abs(centre[n]) * LEAST);
      Mask matters = doubtful & (hidden * length > allowed[net[PULSING_FROM + n]] * MATTERS);
      doubts[n] = select(lanes, select(matters, doubts[n] + 1., select(doubtful, doubts[n], 0.)),
                         doubts[n]);
      found = found | (matters & (doubts[n] < MOST_DOUBTS));
    });
    return found & lanes;
  }

 private:
  GS_INLINE Real size(int n) const { return abs(first[n]) + abs(centre[n]) + abs(last[n]); }
  GS_INLINE Real bend(int n) const {
    return abs(first[n] * (1 - MIDDLE) + last[n] * MIDDLE - centre[n]) * 2.;
  }
  // What bounds overstate shrinks with their window, and so cancels here. A pulse does not.
  GS_INLINE Real stray(int n) const { return in_part[n] - unseen[n]; }

  GS_INLINE void measure(Net net, const State& s, Path& path, Real length, const Values& y,
                         Real noise) {
    // The start, the middle and the end; then the part before the middle, that after it, and both.
    GS_LOOP
    for (int look = 0; look < 6; ++look) {
      Real a = look == 1 || look == 4 ? MIDDLE : look == 2;
      Real b = look == 1 || look == 3 ? MIDDLE : look != 0;
      path.enclose(net, a, b);
      net.for_moving([&](int i) {  // an amount at 0 is not below it
        Mask is_zero = min(path.first[i], path.first[i] + path.change[i]) >= -noise;
        path.low[i] = select(is_zero, max(path.low[i], 0.), path.low[i]);
        path.high[i] = max(path.high[i], path.low[i]);
      });
      Real start = time_at(s, length, a), end = time_at(s, length, b);
      Array<Real> from = look == 4 ? centre : first, to = look == 3 ? centre : last;
      repeat<TREES>([&](int n) {
        int tree = n < PULSING ? net[PULSING_FROM + n] : FLOWS + CROSSINGS + n - PULSING;
        if (look == 1 && n < PULSING) return;
        Real least, most;
        bound(tree, net.tables, y, path.low, path.high, start, end, least, most);
        if (look < 3) return void((look == 0 ? first : look == 1 ? centre : last)[n] = least);
        unseen[n] = most - least - abs(to[n] - from[n]);
        if (look < 5)
          in_part[n] = look == 3 ? unseen[n] * (1 / MIDDLE)
                                 : max(unseen[n] * (1 / (1 - MIDDLE)), in_part[n]);
      });
    }
  }
};

}  // namespace gs::flows
