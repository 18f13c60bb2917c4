/* The host's header, with conversions that give constants, as FreeBSD's do. Drivers use them in case labels. */
#ifndef BUSDMA_KIT_NETINET_IN_H
#define BUSDMA_KIT_NETINET_IN_H

#include <sys/endian.h>

#include_next <netinet/in.h>

#if BYTE_ORDER == LITTLE_ENDIAN
#undef htons
#undef htonl
#undef ntohs
#undef ntohl
#define htons(x) bswap16(x)
#define htonl(x) bswap32(x)
#define ntohs(x) bswap16(x)
#define ntohl(x) bswap32(x)
#endif

#endif
