/* byteorder(9). The host has htole32() and its kin. */
#ifndef BUSDMA_KIT_SYS_ENDIAN_H
#define BUSDMA_KIT_SYS_ENDIAN_H

#include <sys/types.h>

#include <endian.h>

#define _BYTE_ORDER BYTE_ORDER
#define _LITTLE_ENDIAN LITTLE_ENDIAN
#define _BIG_ENDIAN BIG_ENDIAN

#define bswap16(x) __builtin_bswap16(x)
#define bswap32(x) __builtin_bswap32(x)
#define bswap64(x) __builtin_bswap64(x)

/* The C library's. Drivers use them without <netinet/in.h>. */
uint16_t (htons)(uint16_t);
uint16_t (ntohs)(uint16_t);
uint32_t (htonl)(uint32_t);
uint32_t (ntohl)(uint32_t);

/* Defines le32dec(), le32enc() and the like, which take any alignment. */
#define BUSDMA_KIT_CODEC(order, bits)						\
	static inline uint##bits##_t						\
	order##bits##dec(const void *from)					\
	{									\
		uint##bits##_t value;						\
										\
		__builtin_memcpy(&value, from, sizeof(value));			\
		return (order##bits##toh(value));				\
	}									\
	static inline void							\
	order##bits##enc(void *to, uint##bits##_t value)			\
	{									\
		value = hto##order##bits(value);				\
		__builtin_memcpy(to, &value, sizeof(value));			\
	}

BUSDMA_KIT_CODEC(le, 16)
BUSDMA_KIT_CODEC(le, 32)
BUSDMA_KIT_CODEC(le, 64)
BUSDMA_KIT_CODEC(be, 16)
BUSDMA_KIT_CODEC(be, 32)
BUSDMA_KIT_CODEC(be, 64)

#endif
