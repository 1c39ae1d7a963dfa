/* The tick loop's work in plain C: round the price, move each holder's subtotal and value, keep highs and lows. */
#include <math.h>
#include <stdint.h>

typedef struct { double shares; uint32_t bucket, index; } Entry;
typedef struct { double subtotal, rate; } Bucket;
typedef struct { double value, high, low; int64_t moved; } Total;

static inline void move(Total *total, double change, int64_t time) {
    double value = total->value += change;
    total->moved = time;
    if (__builtin_expect(value > total->high, 0)) total->high = value;
    if (__builtin_expect(value < total->low, 0)) total->low = value;
}

static inline double rounded(double value) { return floor(value * 1e6 + 0.5) / 1e6; }

/* Buckets are sorted by rate, and rate r is currency r % 5 into index currency r / 5. */
void run(int64_t count, const int32_t *restrict slots, const int64_t *restrict times, const double *restrict prices,
         int64_t stocks, double *restrict quotes, const int64_t *restrict first_entry, const Entry *restrict entries,
         const int64_t *restrict first_bucket, Bucket *restrict buckets, const uint32_t *restrict owners,
         Total *restrict totals) {
    for (int64_t tick = 0; tick < count; tick++) {
        int32_t slot = slots[tick];
        if (tick + 2 < count && slots[tick + 2] < stocks)
            for (int64_t e = first_entry[slots[tick + 2]]; e < first_entry[slots[tick + 2] + 1] + 3; e += 4)
                __builtin_prefetch(&entries[e]);
        if (slot < stocks) {
            double price = rounded(prices[tick]), step = price - quotes[slot];
            quotes[slot] = price;
            for (int64_t e = first_entry[slot]; e < first_entry[slot + 1]; e++) {
                Bucket *bucket = &buckets[entries[e].bucket];
                double change = entries[e].shares * step;
                bucket->subtotal += change;
                move(&totals[entries[e].index], change * bucket->rate, times[tick]);
            }
            continue;
        }
        quotes[slot] = prices[tick];
        for (int64_t r = 0, moved = slot - stocks + 1; r < 10; r++) {
            int64_t from = r % 5, to = r / 5;
            if (from == to || (from != moved && to != moved)) continue;
            double rate = rounded((from ? quotes[stocks + from - 1] : 1) / (to ? quotes[stocks + to - 1] : 1));
            double step = rate - buckets[first_bucket[r]].rate;
            for (int64_t b = first_bucket[r]; b < first_bucket[r + 1]; b++) {
                buckets[b].rate = rate;
                move(&totals[owners[b]], buckets[b].subtotal * step, times[tick]);
            }
        }
    }
}
