/* The host's header, and uio(9). */
#ifndef BUSDMA_KIT_SYS_UIO_H
#define BUSDMA_KIT_SYS_UIO_H

#include_next <sys/uio.h>

#include <busdma/uio.h>

/* <busdma/uio.h> includes this header before it defines the structure. */
struct uio;

/* Moves up to `len` bytes, from `buf` for UIO_READ and to it for UIO_WRITE, and advances the uio. */
int uiomove(void *buf, int len, struct uio *uio);
/* The same, starting at the uio's offset in a buffer of `len` bytes. */
int uiomove_frombuf(void *buf, int len, struct uio *uio);

#endif
