/* counter(9). */
#ifndef BUSDMA_KIT_SYS_COUNTER_H
#define BUSDMA_KIT_SYS_COUNTER_H

#include <sys/malloc.h>

typedef uint64_t *counter_u64_t;

#define counter_u64_alloc(flags) ((counter_u64_t)malloc(sizeof(uint64_t), M_DEVBUF, (flags) | M_ZERO))
#define counter_u64_free(counter) free(counter, M_DEVBUF)
#define counter_u64_add(counter, count) atomic_add_64(counter, count)
#define counter_u64_fetch(counter) atomic_load_64(counter)
#define counter_u64_zero(counter) atomic_store_64(counter, 0)

#endif
