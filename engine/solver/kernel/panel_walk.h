// The walk of `Simplex` for a tile of a panel's programs, in single precision and on all the rows.
// It knows nothing of ties, rays or singular designs: a lane that meets one ends on a basis that
// the certificate refuses.
#pragma once

#include "curvature.h"
#include "panel_rows.h"

namespace quantinfer {

class PanelWalk {
 public:
  // As in `Basis`, with -1 for the row of an empty slot. The point is measured from the anchor.
  Floats point[kPanelTerms], edges[kPanelTerms][kPanelTerms];
  Ints slots[kPanelTerms];
  Array<Ints> keys;

  void start(Screen& screen, const Curvature& curvature) {
    data_ = screen.sample, curvature_ = &curvature, m_ = data_->shape.terms;
    rows_.read(screen, true);
    for (Array<Floats>* values : {&residuals_, &rates_, &scores_}) {
      values->reserve(rows_.count + rows_.kBlock);
    }
    for (Array<Floats>* values : {&pulls_, &group_lifts_, &slopes_, &key_weights_})
      values->reserve(rows_.groups);
    for (Array<Ints>* values : {&keys, &counted_keys_, &n_slots_, &stale_})
      values->reserve(rows_.groups);
    changed_.reserve(rows_.count);
    tags_ = (2 << (31 - __builtin_clz(rows_.count))) - 1;
  }

  // Takes `kTile` tasks, and the factor on each one's linear term.
  void run(const Task* tasks, const double* factors) {
    begin(tasks, factors);
    approach();
    walking_ = Ints{} - 1;
    for (int left = kMovesPerTerm * (m_ + 2); left > 0 && choose(); --left) pivot();
  }

 private:
  // The most steps of the approach, and pivots for each term. A lane takes about two a term.
  static constexpr int kSteps = 5, kMovesPerTerm = 6;
  // A step passes fewer than this many rows.
  static constexpr int kMet = 3;
  // The residual of a row of the basis, which no move can then meet.
  static constexpr float kFar = 1e20f, kNever = 1e-12f;
  // As `kFlat` and `kStill`, but for one row and not for the whole weight.
  static constexpr float kRoughFlat = 1e-4f, kRoughStill = 1e-2f;
  // A factor below 1 is `kMargin` short of its share, which decides among edges that single
  // precision finds flat. So it leads their ranking, with this weight against the mean fit.
  static constexpr double kMarginRank = 200;
  // As in `Approach`.
  static constexpr float kShrink = 0.2f, kGrow = 2;

  // Starts at the anchor, with no slots filled.
  void begin(const Task* tasks, const double* factors) {
    for (int j = 0; j < data_->shape.width; ++j) {
      Floats& slope = j < m_ ? gradient_[j] : pulls_[j - m_];
      Floats& lift = j < m_ ? lifts_[j] : group_lifts_[j - m_];
      for (int lane = 0; lane < kTile; ++lane) {
        const double linear = factors[lane] * tasks[lane].linear[j];
        slope[lane] = linear - tasks[lane].quantile * data_->sums[j];
        lift[lane] = data_->sums[j] - (factors[lane] < 1 ? kMarginRank * linear : 0);
      }
    }
    gradient_[m_] = lifts_[m_] = direction_[m_] = Floats{};
    for (int j = 0; j < m_; ++j) {
      point[j] = slot_weights_[j] = slot_shares_[j] = Floats{}, slots[j] = Ints{} - 1,
      slot_groups_[j] = splat(-1.f);
      for (int k = 0; k < m_; ++k) edges[j][k] = splat(float(j == k));
    }
    for (int group = 0; group < rows_.groups; ++group) {
      const int first = rows_.starts[group], last = rows_.starts[group + 1];
      if (first == last) continue;
      int key = first;
      for (int row = first; row < last; ++row) {
        residuals_[row] = splat(rows_.y[row]), rates_[row] = scores_[row] = Floats{};
        if (std::abs(rows_.y[row]) < std::abs(rows_.y[key])) key = row;
      }
      residuals_[key] = splat(kFar), key_weights_[group] = splat(rows_.weights[key]);
      keys[group] = key - Ints{}, counted_keys_[group] = Ints{} - 1, n_slots_[group] = Ints{};
      slopes_[group] = Floats{}, stale_[group] = Ints{} - 1;
    }
    advance(Floats{});
  }

  // Takes a few Newton steps in the terms, whose lengths follow the secants.
  void approach() {
    const int p = data_->shape.dense;
    Floats length = splat(1.f);
    for (int taken = 0; taken < std::min(kSteps, 1 + m_ / 2); ++taken) {
      Floats before{}, after{};
      for (int j = 0; j < m_; ++j) {
        Floats own{};
        if (j < p) {
          const double* inverse = curvature_->inverse + j * whole(p);
          for (int k = 0; k < p; ++k) own -= float(inverse[k] / data_->weight) * gradient_[k];
        } else {
          own = float(-1 / (curvature_->density * data_->sums[j])) * gradient_[j];
        }
        direction_[j] = own, before += own * gradient_[j];
      }
      find_rates(splat(-1.f), Floats{}, [](int, Floats) {});
      advance(length);
      for (int j = 0; j < m_; ++j) after += direction_[j] * gradient_[j];
      length /= min(max(1 - after / before, splat(1 / kGrow)), splat(1 / kShrink));
    }
  }

  // Aims along the steepest edge that improves, but first along any of an empty slot. Returns
  // whether any lane has one.
  bool choose() {
    PanelEdge<Floats> own[kPanelTerms];
    for (int k = 0; k < m_; ++k) {
      PanelEdge<Floats> edge{};
      edge.weight = slot_weights_[k];
      for (int j = 0; j < m_; ++j) {
        const Floats entry = edges[j][k];
        edge.slope += gradient_[j] * entry, edge.lift += lifts_[j] * entry;
        edge.tie_break += float(data_->tie_break[j]) * entry;
        edge.square += rows_.sizes[j] * entry * entry;
      }
      own[k] = edge;
    }
    Floats steepest{};
    slot_ = Ints{} - 1, descent_ = sign_ = Floats{}, lifted_ = splat(-1.f);
    const auto offer = [&](const PanelEdge<Floats>& edge, int k, Ints open, Floats lifted) {
      const auto [up, down] = edge.holds(kRoughFlat, kRoughStill);
      const Floats fall = max(edge.slope, -edge.slope - edge.weight);
      const Floats plain = max(fall, Floats{}) * fall / edge.square + 1e-12f;
      const Floats steepness = slots[k] < 0 ? (plain + 1) * 1e12f : plain;
      const Ints better = open & ~(up & down) & (steepness > steepest);
      steepest = better ? steepness : steepest, slot_ = better ? k - Ints{} : slot_;
      descent_ = better ? fall - kRoughFlat : descent_, lifted_ = better ? lifted : lifted_;
      sign_ = better ? (up ? splat(-1.f) : splat(1.f)) : sign_;
    };
    for (int k = 0; k < m_; ++k) {
      offer(own[k], k, walking_, splat(-1.f));
      const Ints filled = walking_ & (slots[k] >= 0);
      if (!marked(filled)) continue;
      const Ints group = __builtin_convertvector(filled ? slot_groups_[k] : Floats{}, Ints);
      PanelEdge<Floats> key{gather(slopes_, group), gather(group_lifts_, group), Floats{},
                            slot_shares_[k], gather(key_weights_, group)};
      key.hold_slots(slot_groups_[k], slot_groups_, own, m_);
      offer(key, k, filled, slot_groups_[k]);
    }
    walking_ &= slot_ >= 0;
    std::fill_n(direction_, m_, Floats{});
    for (int k = 0; k < m_; ++k) {
      const Floats undone = slot_groups_[k] == lifted_ ? -sign_ : Floats{};
      const Floats mix = lifted_ >= 0 ? undone : (slot_ == k ? sign_ : Floats{});
      for (int j = 0; j < m_; ++j) direction_[j] += mix * edges[j][k];
    }
    return marked(walking_);
  }

  // Finds how fast each row's fit rises along the direction, which holds every key but that of the
  // `lifted` group. Calls `visit(row, rate)`.
  template <typename Visit>
  __attribute__((always_inline)) void find_rates(Floats lifted, Floats lift, Visit visit) {
    Floats* rates = rates_;
    rows_.multiply(direction_, rates);
    for (int group = 0; group < rows_.groups; ++group) {
      const int first = rows_.starts[group], last = rows_.starts[group + 1];
      if (first == last) continue;
      const Ints key = keys[group];
      Floats held{};
      for (int row = first; row < last; ++row) held = key == row ? rates[row] : held;
      held = lifted == float(group) ? held - lift : held;
      for (int row = first; row < last; ++row) visit(row, rates[row] -= held);
    }
  }

  // Steps past the rows that leave the objective falling, and enters the next.
  void pivot() {
    // The urgencies (see `LineSearch`) of the rows met first, with their numbers in the last bits.
    Floats met[kMet] = {};
    const Floats* residuals = residuals_;
    const int32_t tags = tags_;
    find_rates(lifted_, sign_, [&](int row, Floats rate) {
      Floats urgency = Floats((Ints(rate / residuals[row]) & ~tags) | row);
#pragma GCC unroll 8
      for (Floats& best : met) {
        const Floats lesser = min(best, urgency);
        best = max(urgency, best), urgency = lesser;
      }
    });
    walking_ &= met[0] > kNever;
    Floats time{}, scale{}, centred[kPanelTerms];
    std::fill_n(centred, m_, Floats{});
    for (unsigned lanes = marked(walking_); lanes; lanes &= lanes - 1) {
      const int lane = __builtin_ctz(lanes);
      float descent = descent_[lane];
      int row = 0;
      for (int k = 0; k < kMet && met[k][lane] > kNever; ++k) {
        row = Ints(met[k])[lane] & tags;
        if ((descent -= rows_.weights[row] * std::abs(rates_[row][lane])) <= 0) break;
      }
      // No row stops a ray, but rounding makes some seem to move.
      if (std::abs(rates_[row][lane]) < kRoughFlat) {
        walking_[lane] = 0;
        continue;
      }
      scale[lane] = 1 / rates_[row][lane], time[lane] = residuals_[row][lane] * scale[lane];
      rows_.write_centred(row, keys[rows_.owners[row]][lane], lane, centred);
      exchange(lane, row);
    }
    for (int k = 0; k < m_; ++k) {
      Floats pull{};
      for (int j = 0; j < m_; ++j) pull += centred[j] * edges[j][k];
      const Ints here = walking_ & (slot_ == k);
      pull = (here ? splat(-1.f) : pull) * scale;
      for (int j = 0; j < m_; ++j)
        edges[j][k] = (here ? Floats{} : edges[j][k]) - pull * direction_[j];
    }
    advance(time);
  }

  // Gives one lane's slot to a row. If its group's key leaves, the slot's old row takes that place.
  void exchange(int lane, int row) {
    const int k = slot_[lane], old_group = slot_groups_[k][lane], group = rows_.owners[row];
    int leaving = slots[k][lane];
    if (lifted_[lane] >= 0) {
      const int key = keys[old_group][lane];
      keys[old_group][lane] = leaving, key_weights_[old_group][lane] = slot_weights_[k][lane];
      leaving = key;
    }
    if (leaving >= 0) {
      residuals_[leaving][lane] = 0, n_slots_[old_group][lane] -= 1, stale_[old_group][lane] = -1;
    }
    residuals_[row][lane] = kFar, n_slots_[group][lane] += 1, stale_[group][lane] = -1;
    slots[k][lane] = row, slot_groups_[k][lane] = group;
    slot_weights_[k][lane] = rows_.weights[row],
    slot_shares_[k][lane] = rows_.masses[group] / data_->weight;
  }

  // Moves along the direction, gives each group its best key, and brings the gradient up to date.
  void advance(Floats time) {
    for (int j = 0; j < m_; ++j) point[j] += time * direction_[j];
    Floats* residuals = residuals_;
    const Floats* rates = rates_;
    const float* weights = rows_.weights;
    int32_t* end = changed_;
    for (int group = 0; group < rows_.groups; ++group) {
      const int first = rows_.starts[group], last = rows_.starts[group + 1];
      if (first == last) continue;
      Floats slope = pulls_[group];
      Ints crossed{};  // in the sign bit
      for (int row = first; row < last; ++row) {
        const Floats before = residuals[row], after = residuals[row] = before - time * rates[row];
        slope = after < 0 ? slope + weights[row] : slope;
        crossed |= Ints(before) ^ Ints(after);
      }
      if (!(marked(crossed < 0) | marked(slope != slopes_[group]) | marked(stale_[group])))
        continue;
      slopes_[group] = shift_effect(group, slope), stale_[group] = Ints{};
      const Ints key = keys[group], counted = counted_keys_[group];
      const Ints lost = key == counted ? Ints{} - 1 : counted, won = key == counted ? lost : key;
      for (int row = first; row < last; ++row) {
        *end = row;
        end += (marked(score(row, group) != scores_[row]) | marked(lost == row) |
                marked(won == row)) != 0;
      }
    }
    const auto parts = [&](int row) { return changes(row); };
    rows_.add_transposed(changed_, static_cast<int>(end - changed_), parts, gradient_, lifts_);
    for (const int32_t* row = changed_; row < end; ++row) {
      counted_keys_[rows_.owners[*row]] = keys[rows_.owners[*row]];
    }
  }

  // A row's part in the gradient. The effect follows the key, so the key carries the group's slope.
  Floats score(int row, int group) const {
    const Floats sunk = residuals_[row] < 0 ? splat(rows_.weights[row]) : Floats{};
    return keys[group] == row ? -slopes_[group] : sunk;
  }

  // Returns what a row newly adds to the gradient, and as a key to the lifts.
  std::pair<Floats, Floats> changes(int row) {
    const int group = rows_.owners[row];
    const Floats now = score(row, group), lift = group_lifts_[group];
    const Floats was = counted_keys_[group] == row ? lift : Floats{};
    return {now - std::exchange(scores_[row], now), keys[group] == row ? was - lift : was};
  }

  // Moves the effect of a group, in the lanes where it fills no slot, from row to row while that
  // improves, or is flat and ranks higher. Returns the objective's slope in the effect.
  Floats shift_effect(int group, Floats slope) {
    const int first = rows_.starts[group], last = rows_.starts[group + 1];
    Floats* residuals = residuals_;
    const Floats preference = group_lifts_[group] < 0 ? splat(-kRoughFlat) : splat(kRoughFlat);
    Ints free = n_slots_[group] == 0;
    for (int left = last - first; left > 0; --left) {
      const Floats leaning = slope + preference;
      const Ints rising = leaning + key_weights_[group] < 0;
      free &= rising | (leaning > 0);
      if (!marked(free)) break;
      const Floats sign = rising ? splat(1.f) : splat(-1.f);
      Floats nearest = splat(kFar / 2), weight{};
      Ints next{};
      for (int row = first; row < last; ++row) {
        const Floats distance = sign * residuals[row];
        const Ints nearer = (distance > 0) & (distance < nearest);
        nearest = nearer ? distance : nearest, next = nearer ? row - Ints{} : next;
        weight = nearer ? splat(rows_.weights[row]) : weight;
      }
      free &= nearest < kFar / 2;
      if (!marked(free)) break;
      const Floats shift = free ? sign * nearest : Floats{};
      const Ints leaving = free ? keys[group] : Ints{} - 1, entering = free ? next : Ints{} - 1;
      for (int row = first; row < last; ++row) {
        const Floats moved = (leaving == row ? Floats{} : residuals[row]) - shift;
        residuals[row] = entering == row ? splat(kFar) : moved;
      }
      // A rising effect leaves its old key below the fit. A falling one takes its new key from
      // there.
      slope = free ? (rising ? slope + key_weights_[group] : slope - weight) : slope;
      keys[group] = free ? next : keys[group];
      key_weights_[group] = free ? weight : key_weights_[group];
    }
    return slope;
  }

  const Sample* data_ = nullptr;
  const Curvature* curvature_ = nullptr;
  PanelRows<float> rows_;
  int m_ = 0;
  int32_t tags_ = 0;  // the bits that hold a row's number
  // The gradient, and the form that ranks flat edges, with the effects following the keys.
  Floats gradient_[kPanelTerms + 1], lifts_[kPanelTerms + 1];
  Floats slot_groups_[kPanelTerms], slot_weights_[kPanelTerms], slot_shares_[kPanelTerms];
  // The move: `lifted_` is the group whose key leaves, or -1 if the row of `slot_` does.
  Floats direction_[kPanelTerms + 1], descent_, sign_, lifted_;
  Ints walking_, slot_;
  Array<Floats> residuals_, rates_, scores_;  // of each row; a score is its part in the gradient
  // Of each group: its slope with no row below the fit, and as it is.
  Array<Floats> pulls_, slopes_, group_lifts_, key_weights_;
  Array<Ints> n_slots_, counted_keys_;  // the keys that `lifts_` allows for
  Array<Ints> stale_;  // marks the lanes in which a pivot has changed a group's rows of the basis
  Array<int32_t> changed_;  // rows
};

}  // namespace quantinfer
