// What translated PTX runs on: checked memory, and a scheduler that honours barriers.
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef float f32;
typedef double f64;

typedef union {
  u8 u8;
  u16 u16;
  u32 u32;
  u64 u64;
  s8 s8;
  s16 s16;
  s32 s32;
  s64 s64;
  f32 f32;
  f64 f64;
} Register;

// An address is a region's number and an offset. Generic addresses have the number from bit 40 on.
// In the shared and local spaces it starts at bit 24.
enum { SHARED = 0x7ffffe, LOCAL = 0x7fffff };
enum { WRITTEN = 1, READ_AS_CONSTANT = 2 };
enum { OUT_OF_BOUNDS = 1, MISALIGNED, WRONG_WIDTH, WROTE_CONSTANT, SPLIT_BARRIER, TRAPPED };
enum { DONE = -1, RUNNABLE = 0 };  // a positive state is the barrier that the thread waits at
enum { WARP = 32, IN_WARP = 1 << 30 };  // added to a barrier that is for one warp only

typedef struct {
  u8* base;
  u64 size, width, flags;
} Region;

typedef struct {
  Region *global, *shared, *local;
  u64 globals, shareds, local_bytes;
  u8* parameters;
  Register* registers;
  s64 *resume, *state, *order;
  u64 blocks, threads, block, thread;
  u64 *clocks, tick;  // each thread has a clock of its own, so that no test depends on real time
  u64 fault, fault_line, fault_address;
  u64 *offers, *met;  // what each thread brings to its warp's next meeting, and to the last one
} Launch;

// See trace.py. Notes are counted also when there is no room for them.
typedef struct {
  u64 address;
  u32 line;
  u16 thread;
  u8 width, flags;
} Note;
Note* notes;
u64 noted, note_room;

static void note(Launch* l, u64 address, u64 width, u64 flags, u64 line) {
  if (notes && noted++ < note_room)
    notes[noted - 1] = (Note){address, line, l->block * l->threads + l->thread, width, flags};
}

static u8* locate(Launch* l, u64 address, u64 width, u64 flags, u64 line) {
  static u64 nowhere[2];
  u64 number = address >> 40, offset = address & ((1ull << 40) - 1), own = 0;
  Region* region = 0;
  if (number == SHARED || number == LOCAL) {
    u64 index = (offset >> 24) - 1;
    if (number == SHARED && index < l->shareds) region = l->shared + index;
    if (number == LOCAL && index == 0) region = l->local, own = l->thread * l->local_bytes;
    offset &= (1 << 24) - 1;
  } else if (number - 1 < l->globals) {
    region = l->global + number - 1;
    if (notes) note(l, address, width, flags, line);
  }
  u64 fault = !region || offset + width > region->size      ? OUT_OF_BOUNDS
              : offset % width                              ? MISALIGNED
              : region->width > 1 && region->width != width ? WRONG_WIDTH
              : (region->flags |= flags) == 3               ? WROTE_CONSTANT
                                                            : 0;
  if (!fault) return region->base + own + offset;
  if (!l->fault) l->fault = fault, l->fault_line = line, l->fault_address = address;
  return (u8*)nowhere;
}

static u32 permute(u32 a, u32 b, u32 selector) {
  u64 bytes = (u64)b << 32 | a;
  u32 result = 0;
  for (int i = 0; i < 4; ++i) {
    u32 choice = selector >> 4 * i, byte = bytes >> 8 * (choice & 7) & 255;
    result |= (choice & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * i;
  }
  return result;
}

static u64 field_mask(u32 length) { return length >= 64 ? ~0ull : (1ull << length) - 1; }

static u32 offered(Launch* l, u32 place) { return l->met[l->thread / WARP * WARP + place % WARP]; }

static u32 votes(Launch* l) {
  u32 all = 0;
  for (u32 place = 0; place < WARP; ++place) all |= offered(l, place) << place;
  return all;
}

// Lets a warp go on if any of its threads waits for the others, which must all wait there too.
static int meet(Launch* l, u64 first) {
  s64 barrier = 0;
  for (u64 t = first; t < first + WARP && t < l->threads; ++t)
    if (l->state[t] > IN_WARP) barrier = l->state[t];
  if (!barrier) return 0;
  for (u64 t = first; t < first + WARP; ++t) {
    if (t >= l->threads || l->state[t] != barrier) return l->fault = SPLIT_BARRIER;
    l->met[t] = l->offers[t], l->state[t] = RUNNABLE;
  }
  return 1;
}

// Threads take turns at every atomic and barrier.
static void run_block(Launch* l, s64 (*kernel)(Launch*, Register*), u64 registers) {
  for (u64 t = 0; t < l->threads; ++t) l->resume[t] = 0, l->state[t] = RUNNABLE;
  while (!l->fault) {
    int ran = 0;
    for (u64 turn = 0; turn < l->threads && !l->fault; ++turn) {
      u64 t = l->thread = l->order[turn];
      if (l->state[t] == RUNNABLE) l->state[t] = kernel(l, l->registers + t * registers), ran = 1;
    }
    if (ran) continue;
    for (u64 first = 0; first < l->threads && !l->fault; first += WARP) ran |= meet(l, first);
    if (ran) continue;
    s64 barrier = 0;
    for (u64 t = 0; t < l->threads; ++t) {
      if (l->state[t] == DONE) continue;
      if (barrier && l->state[t] != barrier) l->fault = SPLIT_BARRIER;
      barrier = l->state[t], l->state[t] = RUNNABLE;
    }
    if (!barrier) return;
  }
}
