/*
 * bus_space(9)'s other forms, for each width. A `multi` one repeats at one register, and a `region` one
 * moves along a run of them. A `stream` one keeps the bytes in the device's order.
 */
#ifndef BUSDMA_SPACE_FORMS_H
#define BUSDMA_SPACE_FORMS_H

#include <busdma/space.h>

#define BUSDMA_SPACE_NUMBER(width, value) (value)
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BUSDMA_SPACE_STREAM(width, value) (value)
#else
#define BUSDMA_SPACE_STREAM(width, value) (__builtin_bswap64(value) >> (64 - 8 * (width)))
#endif

/* Defines bus_space_read_FORM, _write_FORM and _set_FORM, and the same three by resource. */
#define BUSDMA_SPACE_REPEATED(form, width, type, step, order)				\
	BUSDMA_INLINE void								\
	bus_space_read_##form(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o,	\
	    type *to, bus_size_t count)							\
	{										\
		for (o += h; count != 0; count--, o += (step))				\
			*to++ = (type)order(width, busdma_space_read(t, o, width));	\
	}										\
	BUSDMA_INLINE void								\
	bus_space_write_##form(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o,	\
	    const type *from, bus_size_t count)						\
	{										\
		for (o += h; count != 0; count--, o += (step))				\
			busdma_space_write(t, o, width, order(width, *from++), NULL);	\
	}										\
	BUSDMA_INLINE void								\
	bus_space_set_##form(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o,	\
	    type value, bus_size_t count)						\
	{										\
		for (o += h; count != 0; count--, o += (step))				\
			busdma_space_write(t, o, width, order(width, value), NULL);	\
	}										\
	BUSDMA_INLINE void								\
	bus_read_##form(struct resource *r, bus_size_t o, type *to, bus_size_t count)	\
	{										\
		bus_space_read_##form(r, 0, o, to, count);				\
	}										\
	BUSDMA_INLINE void								\
	bus_write_##form(struct resource *r, bus_size_t o, const type *from,		\
	    bus_size_t count)								\
	{										\
		bus_space_write_##form(r, 0, o, from, count);				\
	}										\
	BUSDMA_INLINE void								\
	bus_set_##form(struct resource *r, bus_size_t o, type value, bus_size_t count)	\
	{										\
		bus_space_set_##form(r, 0, o, value, count);				\
	}

#define BUSDMA_SPACE_FORMS(width, type)							\
	BUSDMA_SPACE_REPEATED(multi_##width, width, type, 0, BUSDMA_SPACE_NUMBER)	\
	BUSDMA_SPACE_REPEATED(region_##width, width, type, width, BUSDMA_SPACE_NUMBER)	\
	BUSDMA_SPACE_REPEATED(multi_stream_##width, width, type, 0, BUSDMA_SPACE_STREAM) \
	BUSDMA_SPACE_REPEATED(region_stream_##width, width, type, width, BUSDMA_SPACE_STREAM) \
	BUSDMA_INLINE type								\
	bus_space_read_stream_##width(bus_space_tag_t t, bus_space_handle_t h, bus_size_t o) \
	{										\
		return ((type)BUSDMA_SPACE_STREAM(width, busdma_space_read(t, h + o, width))); \
	}										\
	BUSDMA_INLINE void								\
	bus_space_write_stream_##width(bus_space_tag_t t, bus_space_handle_t h,		\
	    bus_size_t o, type value)							\
	{										\
		bus_space_set_multi_stream_##width(t, h, o, value, 1);			\
	}										\
	BUSDMA_INLINE type								\
	bus_read_stream_##width(struct resource *r, bus_size_t o)			\
	{										\
		return (bus_space_read_stream_##width(r, 0, o));			\
	}										\
	BUSDMA_INLINE void								\
	bus_write_stream_##width(struct resource *r, bus_size_t o, type value)		\
	{										\
		bus_space_write_stream_##width(r, 0, o, value);				\
	}										\
	/* The two runs may overlap. */							\
	BUSDMA_INLINE void								\
	bus_space_copy_region_##width(bus_space_tag_t t, bus_space_handle_t from_h,	\
	    bus_size_t from, bus_space_handle_t to_h, bus_size_t to, bus_size_t count)	\
	{										\
		for (bus_size_t i = 0; i < count; i++) {				\
			bus_size_t o = (from_h + from >= to_h + to ? i : count - 1 - i) * (width); \
											\
			busdma_space_write(t, to_h + to + o, width,			\
			    busdma_space_read(t, from_h + from + o, width), NULL);	\
		}									\
	}

BUSDMA_SPACE_FORMS(1, uint8_t)
BUSDMA_SPACE_FORMS(2, uint16_t)
BUSDMA_SPACE_FORMS(4, uint32_t)
BUSDMA_SPACE_FORMS(8, uint64_t)

#endif
