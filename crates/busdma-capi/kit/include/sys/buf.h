/* Mapping a user's buffer, which here is in the kernel's address space already. */
#ifndef BUSDMA_KIT_SYS_BUF_H
#define BUSDMA_KIT_SYS_BUF_H

#include <sys/bio.h>

#include <vm/uma.h>

struct buf {
	caddr_t b_data;
	long b_bufsize;
	int b_iocmd;
};

extern uma_zone_t pbuf_zone;

static inline int
vmapbuf(struct buf *buf, void *address, size_t len, int map __unused)
{
	buf->b_data = address;
	buf->b_bufsize = (long)len;
	return (address == NULL ? -1 : 0);
}
#define vunmapbuf(buf) ((void)((buf)->b_data = NULL))

#endif
