/* bus_space(9): a device's little-endian registers. Not in the freestanding library. */
#ifndef BUSDMA_SPACE_H
#define BUSDMA_SPACE_H

#include <busdma/dma.h>

typedef struct resource *bus_space_tag_t;
typedef bus_size_t bus_space_handle_t;

#define BUS_SPACE_BARRIER_READ 0x1
#define BUS_SPACE_BARRIER_WRITE 0x2

/* An access that is misaligned or out of range reads all ones, and writes nothing. */
BUSDMA_API uint64_t busdma_space_read(bus_space_tag_t space, bus_size_t offset, int width);
BUSDMA_API void busdma_space_write(bus_space_tag_t space, bus_size_t offset, int width,
    uint64_t value, const char *site);

#define BUSDMA_SPACE_ACCESS(width, type)						\
	BUSDMA_INLINE type								\
	bus_space_read_##width(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o)	\
	{										\
		return ((type)busdma_space_read(t, h + o, width));			\
	}										\
	BUSDMA_INLINE void								\
	bus_space_write_##width(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o,	\
	    type value)									\
	{										\
		busdma_space_write(t, h + o, width, value, NULL);			\
	}

BUSDMA_SPACE_ACCESS(1, uint8_t)
BUSDMA_SPACE_ACCESS(2, uint16_t)
BUSDMA_SPACE_ACCESS(4, uint32_t)
BUSDMA_SPACE_ACCESS(8, uint64_t)

#define bus_space_read_1(t, h, o) bus_space_read_1((t), (h), BUSDMA_AT(o))
#define bus_space_read_2(t, h, o) bus_space_read_2((t), (h), BUSDMA_AT(o))
#define bus_space_read_4(t, h, o) bus_space_read_4((t), (h), BUSDMA_AT(o))
#define bus_space_read_8(t, h, o) bus_space_read_8((t), (h), BUSDMA_AT(o))
#define bus_space_write_1(t, h, o, v) busdma_space_write((t), (h) + (o), 1, (v), BUSDMA_SITE)
#define bus_space_write_2(t, h, o, v) busdma_space_write((t), (h) + (o), 2, (v), BUSDMA_SITE)
#define bus_space_write_4(t, h, o, v) busdma_space_write((t), (h) + (o), 4, (v), BUSDMA_SITE)
#define bus_space_write_8(t, h, o, v) busdma_space_write((t), (h) + (o), 8, (v), BUSDMA_SITE)

/* The same, by resource. */
#define bus_read_1(r, o) bus_space_read_1((r), 0, (o))
#define bus_read_2(r, o) bus_space_read_2((r), 0, (o))
#define bus_read_4(r, o) bus_space_read_4((r), 0, (o))
#define bus_read_8(r, o) bus_space_read_8((r), 0, (o))
#define bus_write_1(r, o, v) bus_space_write_1((r), 0, (o), (v))
#define bus_write_2(r, o, v) bus_space_write_2((r), 0, (o), (v))
#define bus_write_4(r, o, v) bus_space_write_4((r), 0, (o), (v))
#define bus_write_8(r, o, v) bus_space_write_8((r), 0, (o), (v))

/* Orders accesses as a device sees them. On most CPUs a fence for threads orders only what other CPUs see. */
BUSDMA_INLINE void
busdma_device_fence(void)
{
	busdma_sim_barrier();
#if defined(__aarch64__) || (defined(__arm__) && __ARM_ARCH >= 7)
	__asm__ __volatile__("dsb sy" : : : "memory");
#elif defined(__riscv)
	__asm__ __volatile__("fence iorw, iorw" : : : "memory");
#elif defined(__loongarch__)
	__asm__ __volatile__("dbar 0" : : : "memory");
#elif defined(__x86_64__)
	__asm__ __volatile__("mfence" : : : "memory");
#else
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
#endif
}

BUSDMA_INLINE void
bus_space_barrier(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o, bus_size_t len, int flags)
{
	(void)t, (void)h, (void)o, (void)len, (void)flags;
	busdma_device_fence();
}
#define bus_barrier(r, o, len, flags) bus_space_barrier((r), 0, (o), (len), (flags))

BUSDMA_INLINE int
bus_space_subregion(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o, bus_size_t size,
    bus_space_handle_t *subregion)
{
	(void)t, (void)size;
	*subregion = h + o;
	return (0);
}

#endif
