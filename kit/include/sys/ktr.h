/* ktr(9) is accepted, and ignored, as in a kernel that is built without it. */
#ifndef BUSDMA_KIT_SYS_KTR_H
#define BUSDMA_KIT_SYS_KTR_H

#define CTR0(...) ((void)0)
#define CTR1(...) ((void)0)
#define CTR2(...) ((void)0)
#define CTR3(...) ((void)0)
#define CTR4(...) ((void)0)
#define CTR5(...) ((void)0)
#define CTR6(...) ((void)0)

#endif
