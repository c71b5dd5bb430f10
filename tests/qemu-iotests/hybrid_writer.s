# SPDX-License-Identifier: GPL-2.0-or-later
#
# A boot sector that writes for ever.  Write number N fills block N * 37 % 16 of
# the disk's second MiB with N, once it has found there what the last round left.

        .code16
        .set    COUNT, 0x7000           # writes done; -1 after wrong data
        .set    BUFFER, 0x8000
        .set    BLOCKS, 16

start:  xor     %ax, %ax
        mov     %ax, %ds
        mov     %ax, %es
        mov     %ax, %ss
        mov     $COUNT, %sp
        movl    $0, COUNT
        cld

next:   imul    $37, COUNT, %eax
        and     $BLOCKS - 1, %eax
        lea     2048(, %eax, 8), %eax
        mov     %eax, 0x7c00 + sector - start
        mov     $0x42, %ah
        call    disk

        mov     COUNT, %eax
        sub     $BLOCKS, %eax
        jnc     1f
        xor     %eax, %eax
1:      mov     $BUFFER, %di
        mov     $1024, %cx
        repe scasl
        jne     fail

        mov     COUNT, %eax
        mov     $BUFFER, %di
        mov     $1024, %cx
        rep stosl
        mov     $0x43, %ah
        call    disk
        incl    COUNT
        jmp     next

disk:   xor     %al, %al
        mov     $0x80, %dl
        mov     $0x7c00 + packet - start, %si
        int     $0x13
        jc      fail
        ret

fail:   movl    $-1, COUNT
        hlt
        jmp     fail

packet: .word   16, 8, BUFFER, 0
sector: .quad   0

        .org    510
        .word   0xaa55
